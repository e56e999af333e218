"""`zklock run --grace`: a planned stop has the command's own signal and its whole grace, under the lock."""

import contextlib
import json
import os
import platform
import signal
import socket

import pytest

from harness import boot_time, in_background, stays, wait_until, zklock
from harness.checks import A_WHILE
from harness.waiting import PATIENCE
from local.running import (
    LOST,
    PID_1,
    ROOMY_SESSION,
    SESSION,
    STUBBORN,
    UNTIL_ENDED,
    Run,
    assert_ended_before,
    pair,
    stubborn,
)

# Each signal is noted, and none ends it.
LISTENING = """
for s in TERM QUIT USR1 WINCH 37; do trap "note $1$s" $s; done
"""
DEFAULT_SIGNALS = ["env", "--default-signal"]
# No promise is as long as the session timeout of `pair`.
LONGER_THAN_A_PROMISE = SESSION


def signals(run):
    return [note.text for note in run.notes() if note.text not in ("on", "worker")]


def listening(site, sidecar, *flags, prefix=()):
    """A command that notes its signals and works until `finish`, beside a worker that does the same."""
    script = f"""
    listen() {{ {LISTENING} }}
    ( listen worker-; until [ -e "$JOURNAL.worker" ]; do note worker; sleep 0.05; done ) &
    listen; note on; {UNTIL_ENDED}; exit 7
    """
    run = Run(site, sidecar, script, *flags, prefix=[*prefix, *DEFAULT_SIGNALS])
    run.noted("on", "worker")
    return run


def test_the_stop_signal_goes_to_the_command_alone_and_the_lock_is_kept_until_its_worker_ends(site):
    holder, standby = pair(site)
    run = listening(site, holder, "--grace=10m", "--stop-signal=SIGRTMIN+3")
    holder.step_down()
    run.noted("37")
    stays(lambda: signals(run) == ["37"], A_WHILE)

    run.finish()
    run.noted("worker-TERM")
    stays(lambda: run.tree() and not standby.notes(), LONGER_THAN_A_PROMISE)
    run.finish("worker")
    assert run.process.wait() == LOST
    assert signals(run) == ["37", "worker-TERM"]
    assert_ended_before(run, standby)


@pytest.mark.parametrize("flags", [[], ["--lock=job", "--key=42"]], ids=["attached", "hold"])
def test_kill_comes_when_the_grace_is_over(site, flags):
    site.define("job", session_timeout=f"{SESSION}s")
    sidecar = site.sidecar("a", lock="job")
    key, grace = "42" if flags else None, LONGER_THAN_A_PROMISE + 1
    run = stubborn(site, sidecar, f"--grace={grace}s", *flags)
    standby = Run(site, site.sidecar("b", lock="job"), "note started", *flags)
    wait_until(lambda: sidecar.queue("job", key)["waiters"])
    asked = boot_time()
    sidecar.revoke(run.noted("command").token, "job", key=key).expect(200)
    wait_until(lambda: not run.tree())
    assert boot_time() >= asked + grace
    assert run.process.wait() == LOST
    assert "Revoked" in run.process.output()
    assert len(run.notes("TERM")) == 1
    assert_ended_before(run, standby)


def test_a_sidecar_that_gets_term_waits_for_the_command(site):
    holder, standby = pair(site)
    run = Run(site, holder, f"trap 'note TERM' TERM; note on; {UNTIL_ENDED}; note done", "--grace=10m")
    run.noted("on")
    holder.process.signal(signal.SIGTERM)
    run.noted("TERM")
    # Longer than the sidecar waits for one promise and then for ZooKeeper.
    stays(lambda: holder.process.running() and not standby.notes(), LONGER_THAN_A_PROMISE + 3)
    run.finish()
    run.noted("done")
    assert holder.process.wait() == 0
    assert_ended_before(run, standby)


def test_a_lock_that_is_deleted_stays_until_the_command_has_finished(site):
    site.define("job", session_timeout=f"{SESSION}s")
    run = Run(site, site.sidecar("a", lock="job"), f"trap 'note TERM' TERM; note on; {UNTIL_ENDED}", "--grace=10m")
    run.noted("on")
    retire = in_background(site.retire)
    run.noted("TERM")
    stays(lambda: run.tree() and not retire.done(), LONGER_THAN_A_PROMISE)
    run.finish()
    assert run.process.wait() == LOST
    assert retire.result(PATIENCE).returncode == 0


@pytest.mark.parametrize("fault", ["cut off", "sidecar killed", "znode deleted", "run killed", "guard killed"])
def test_a_fault_during_the_grace_forces_the_stop(site, fault):
    proxy = site.proxy()
    holder, standby = pair(site, ROOMY_SESSION if fault == "cut off" else SESSION, servers=proxy.address)
    run = stubborn(site, holder, "--grace=10m", "--stop-signal=CONT")
    holder.step_down()
    stays(lambda: run.tree() and not run.notes("TERM"), A_WHILE)

    if fault == "cut off":
        proxy.drop()
    elif fault == "sidecar killed":
        holder.process.kill()
    elif fault == "znode deleted":
        queue = site.path("job", "queue")
        site.zk.delete(f"{queue}/{site.children(queue)[0]}")
        # Nothing can keep the next holder from starting at once, so only the token tells them apart.
        assert run.process.wait() == LOST
        assert run.tree() == set()
        return
    else:
        os.kill(run.process.pid if fault == "run killed" else run.guard(), signal.SIGKILL)
    assert_ended_before(run, standby)
    assert run.notes("TERM") or fault == "guard killed"


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGWINCH], ids=lambda number: number.name)
def test_term_or_the_stop_signal_begins_a_planned_stop_and_ends_a_standby(site, sent):
    site.define("job")
    holder = site.sidecar("a", lock="job")
    flags = ["--rejoin", "--grace=10m", "--stop-signal=winch"]
    run = listening(site, holder, *flags)
    standby = Run(site, holder, "note started", *flags)
    standby.said("RunInProgress")
    standby.process.signal(sent)
    assert standby.process.wait() == 128 + sent

    run.process.signal(signal.SIGUSR1)
    run.noted("USR1")
    run.process.signal(sent)
    run.noted("WINCH")
    holder.step_down()
    run.finish()
    run.noted("worker-TERM")
    run.finish("worker")
    assert run.process.wait() == 7
    assert signals(run) == ["USR1", "WINCH", "worker-TERM"]


def test_a_command_that_ignores_term_is_killed_after_the_grace(site):
    site.define("job")
    run = stubborn(site, site.sidecar("a"), "--lock=job", "--grace=300ms")
    assert run.process.terminate() == 128 + signal.SIGKILL
    assert run.tree() == set()


def test_as_pid_1_any_signal_from_the_runtime_is_the_stop_signal_if_none_was_given(site):
    site.define("job")
    holder = site.sidecar("a", lock="job")
    container = [*PID_1, "--mount-proc"]
    run = listening(site, holder, "--rejoin", "--grace=3s", prefix=container)
    standby = Run(site, holder, "note started", "--rejoin", "--grace=3s", prefix=container)
    standby.said("RunInProgress")
    for each in (standby, run):
        os.kill(each.init(), signal.SIGUSR1)
    assert standby.process.wait() == 128 + signal.SIGUSR1
    assert run.process.wait() == 128 + signal.SIGKILL
    assert signals(run) == ["USR1"]


def refusing_grace(site, sidecar):
    """A socket that misspells the field, so that the sidecar refuses it."""

    def relay(source, sink):
        with contextlib.suppress(OSError):
            while chunk := source.recv(65536):
                sink.sendall(chunk.replace(b"grace", b"brace"))
            sink.shutdown(socket.SHUT_RDWR)

    def serve():
        while True:
            ends = [site.cleanup.enter_context(end) for end in (listener.accept()[0], sidecar.connect())]
            in_background(relay, *ends)
            in_background(relay, *reversed(ends))

    path = site.directory / "refusing.sock"
    listener = site.cleanup.enter_context(socket.create_server(str(path), family=socket.AF_UNIX))
    site.cleanup.callback(listener.shutdown, socket.SHUT_RDWR)
    in_background(serve)
    return path


@pytest.mark.parametrize("key", [None, "42"], ids=["attached", "hold"])
def test_a_refused_grace_is_reported_with_its_cause_and_the_command_is_not_run(site, key):
    site.define("job")
    refusing = refusing_grace(site, site.sidecar("a", lock="job"))
    flags = ["--lock=job", f"--key={key}"] if key else []
    done = zklock("run", "--socket", refusing, "--rejoin", "--grace=10m", *flags, "--", "echo", "started")
    assert (done.returncode, done.stdout) == (125, "")
    assert "unknown field `brace`" in done.stderr and "InvalidRequest" in done.stderr


def test_without_a_grace_the_stop_signal_has_the_promise_that_is_running(site):
    holder, standby = pair(site)
    run = listening(site, holder, "--stop-signal=USR1")
    holder.step_down()
    assert run.process.wait() == LOST
    assert signals(run)[0] == "USR1"
    assert_ended_before(run, standby)


def hooked(site, sidecar, script, *flags, **hooks):
    """`hooks` are scripts, by their names in a pod."""
    spec = {name: {"exec": {"command": ["sh", "-c", f'eval "$PRELUDE"; {hook}']}} for name, hook in hooks.items()}
    probes = "ZKLOCK_PROBES=" + json.dumps({"kubernetes": "1.37", **spec})
    return Run(site, sidecar, script, "--probes", *flags, prefix=["env", probes])


def test_hooks_run_with_each_run_and_pre_stop_comes_before_the_signal(site):
    site.define("job")
    holder = site.sidecar("a", lock="job")
    script = "trap 'note TERM; exit 7' TERM; note on; while :; do sleep 0.05; done"
    hooks = {"postStart": "note postStart", "preStop": "sleep 0.3; note preStop"}
    run = hooked(site, holder, script, "--rejoin", "--grace=10m", **hooks)
    run.noted("postStart", "on")
    standby = hooked(site, holder, script, "--grace=10m", **hooks)
    standby.said("RunInProgress")
    assert standby.process.terminate() == 128 + signal.SIGTERM
    assert standby.notes() == []

    holder.step_down()
    wait_until(lambda: len(run.notes("postStart")) == len(run.notes("on")) == 2)
    assert run.process.terminate() == 7
    assert signals(run) == ["postStart", "preStop", "TERM"] * 2


def test_a_hook_that_never_ends_is_dead_before_the_lock_passes(site):
    holder, standby = pair(site)
    run = hooked(site, holder, STUBBORN, "--grace=1s", preStop="trap '' TERM; work hook")
    run.noted("command")
    holder.step_down()
    run.noted("hook", "TERM")
    assert_ended_before(run, standby)


def test_a_failed_post_start_stops_the_command_for_good(site):
    site.define("job")
    script = "trap 'note TERM; exit 7' TERM; work on"
    hooks = {"postStart": 'until [ -s "$JOURNAL" ]; do sleep 0.05; done; exit 1', "preStop": "note preStop"}
    run = hooked(site, site.sidecar("a", lock="job"), script, "--rejoin", "--grace=10m", **hooks)
    assert run.process.wait() == 7
    assert signals(run) == ["preStop", "TERM"]


def test_the_platforms_own_command_and_signal_are_used(site):
    site.define("job")
    holder = site.sidecar("a", lock="job")
    own = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]

    def flag(**entry):
        return "--platform-commands=" + json.dumps({"mips": {"command": ["false"]}, own: entry})

    for trailing in ([], ["$HOME", "--x"]):
        done = zklock("run", "--socket", holder.socket, flag(command=["echo", "a  b"]), "--", *trailing)
        assert (done.returncode, done.stdout) == (0, " ".join(["a  b", *trailing]) + "\n")

    run = listening(site, holder, "--grace=10m", flag(command=["env"], stopSignal="SIGQUIT"))
    holder.step_down()
    run.noted("QUIT")


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--stop-signal=SIGHALT", "is not a signal"),
        ("--grace=30", "it has no unit"),
        ("--platform-commands=[]", "write it like"),
        ('--platform-commands={"mips": {"command": ["true"]}}', 'only for ["mips"]'),
    ],
)
def test_a_bad_flag_is_refused_with_its_cause(flag, cause):
    done = zklock("run", flag, "--", "echo", "started")
    assert (done.returncode != 0, done.stdout) == (True, "")
    assert cause in done.stderr
