"""`zklock run` as a wrapper: waiting, exit codes, signals, terminals, and the locks that it can take."""

import os
import pty
import signal
import sys

import pytest

from harness import in_background, program, stays, wait_until, zklock
from local.running import Run

pytestmark = pytest.mark.smoke


@pytest.fixture
def holder(site):
    site.define("job")
    sidecar = site.sidecar("a", lock="job")
    sidecar.wait_held()
    return sidecar


def run_to_end(sidecar, *args):
    return zklock("run", "--socket", sidecar.socket, *args)


def test_the_command_gets_the_token_and_its_arguments_untouched(holder):
    done = run_to_end(holder, "--", "sh", "-c", 'printf "%s|" "$ZKLOCK_TOKEN" "$@"', "sh", "a b", "--lock", "$HOME")
    assert (done.returncode, done.stdout, done.stderr) == (0, f"{holder.wait_held()}|a b|--lock|$HOME|", "")


@pytest.mark.parametrize(
    ("command", "code"),
    [(["sh", "-c", "exit 7"], 7), (["sh", "-c", "kill -KILL $$"], 137), (["/no/such"], 127), (["/etc/passwd"], 126)],
)
def test_the_exit_code_is_the_commands(holder, command, code):
    assert run_to_end(holder, "--rejoin", "--", *command).returncode == code


def test_the_exit_code_survives_a_parent_that_ignores_sigchld(holder):
    done = zklock("run", "--socket", holder.socket, "sh", "-c", "exit 7", prefix=["env", "--ignore-signal=CHLD"])
    assert done.returncode == 7


def test_signals_reach_the_command_once_and_its_code_comes_back(site, holder):
    script = "for s in HUP INT USR1 40; do trap \"note $s\" $s; done; trap 'note TERM; exit 9' TERM; work on"
    run = Run(site, holder, script, "--rejoin", prefix=["env", "--default-signal"])
    run.noted("on")
    sent = {"HUP": signal.SIGHUP, "INT": signal.SIGINT, "USR1": signal.SIGUSR1, "40": 40, "TERM": signal.SIGTERM}
    for name, number in sent.items():
        run.process.signal(number)
        run.noted(name)
    assert run.process.wait() == 9
    assert [note.text for note in run.notes() if note.text != "on"] == list(sent)


def test_on_a_terminal_the_command_reads_input_and_gets_one_ctrl_c(site, holder):
    script = """
import signal, sys
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print("got", input().upper(), flush=True)
signal.sigwait([signal.SIGINT])
sys.exit(4 if signal.sigtimedwait([signal.SIGINT], 0.5) else 3)
"""
    keyboard, terminal = pty.openpty()
    site.cleanup.callback(os.close, keyboard)
    site.cleanup.callback(os.close, terminal)
    # A session leader that opens a terminal takes control of it.
    on_terminal = ["sh", "-c", 'exec "$@" <>"$0" >&0', os.ttyname(terminal)]
    run = site.spawn([*on_terminal, program(), "run", "--socket", holder.socket, sys.executable, "-c", script])
    os.write(keyboard, b"hello\n")
    screen = b""
    while b"got HELLO" not in screen:
        screen += in_background(os.read, keyboard, 1024).result(30)
    os.write(keyboard, b"\x03")
    assert run.wait() == 3


def test_as_pid_1_it_reaps_orphans_and_obeys_term(site, holder):
    script = '( true & echo $! >"$JOURNAL.pid" ); while [ -e "/proc/$(cat "$JOURNAL.pid")" ]; do :; done; work reaped'
    run = Run(site, holder, script, prefix=["unshare", "-r", "--pid", "--fork", "--kill-child", "--mount-proc"])
    run.noted("reaped")
    os.kill(run.init(), signal.SIGTERM)
    assert run.process.wait() == 128 + signal.SIGTERM


def test_jobs_that_the_shell_started_before_it_are_left_alone(site, holder):
    run = Run(site, holder, "work on", prefix=["sh", "-c", 'tail -f /dev/null & exec "$@"', "sh"])
    run.noted("on")
    wait_until(lambda: any(argv[0] == b"tail" for argv in run.processes().values()))
    os.kill(run.guard(), signal.SIGKILL)
    assert run.process.wait() == 75
    assert [argv[0] for argv in run.processes().values()] == [b"tail"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name)
def test_a_signal_ends_the_wait_and_leaves_no_node(site, holder, number):
    run = Run(site, site.sidecar("b"), "note started", "--lock=job")
    wait_until(lambda: holder.queue()["waiters"])
    run.process.signal(number)
    assert run.process.wait() == 128 + number
    wait_until(lambda: not holder.queue()["waiters"])
    assert run.notes() == []


def test_it_waits_for_a_socket_that_is_not_there_yet_and_rejoins_a_restarted_sidecar(site):
    site.define("job", session_timeout="4s")
    socket = site.directory / "late.sock"
    run = Run(site, socket, "note started; sleep 600", "--rejoin")
    run.said("no sidecar answers")
    sidecar = site.sidecar("a", lock="job", socket=socket)
    first = run.noted("started")
    sidecar.process.kill()
    sidecar.start()
    wait_until(lambda: len(run.notes()) == 2)
    assert run.notes()[1].token > first.token


def test_a_command_that_was_told_to_end_is_not_run_again(site, holder):
    run = Run(site, holder, "trap 'note TERM; trap - TERM' TERM; work on", "--rejoin")
    run.noted("on")
    run.process.signal(signal.SIGTERM)
    run.noted("TERM")
    holder.step_down()
    assert run.process.wait() == 75


def test_runs_on_the_sidecars_own_lock_take_turns(site, holder):
    first = Run(site, holder, "work on")
    first.noted("on")
    second = Run(site, holder, "note started", "--lock=job")
    second.said("RunInProgress")
    assert second.notes() == []
    first.process.terminate()
    assert second.noted("started").token == first.noted("on").token


def test_an_attached_sidecar_contends_only_for_the_length_of_a_run(site):
    site.define("job")
    sidecar = site.sidecar("a", lock="job", attached=True)
    assert run_to_end(sidecar, "--timeout=0s", "true").returncode == 0
    wait_until(lambda: sidecar.queue()["holders"] == [])


@pytest.mark.parametrize("timeout", ["0s", "300ms"])
@pytest.mark.parametrize("lock", ["job", None], ids=["attached", "hold"])
def test_a_timeout_has_its_own_code_and_starts_nothing(site, holder, timeout, lock):
    done = run_to_end(site.sidecar("b", lock=lock), "--lock=job", f"--timeout={timeout}", "echo", "started")
    assert (done.returncode, done.stdout) == (124, "")
    assert "timed out" in done.stderr


def test_the_timeout_covers_a_sidecar_that_is_missing_or_frozen(site, holder):
    holder.process.signal(signal.SIGSTOP)
    for socket in (holder.socket, site.directory / "none.sock"):
        assert zklock("run", "--socket", socket, "--timeout=100ms", "true").returncode == 124


def test_keys_and_access_choose_who_is_excluded(site):
    site.define("orders", mode="read-write")
    sidecar = site.sidecar("a")
    Run(site, sidecar, "work on", "--lock=orders", "--key=a/b ü", "--access=read").noted("on")

    def attempt(*flags):
        return run_to_end(sidecar, "--lock=orders", "--timeout=0s", *flags, "true").returncode

    assert attempt("--key=a/b ü", "--access=read") == 0
    assert attempt("--key=a/b ü") == 124
    assert attempt("--key=other") == 0


def test_several_locks_are_taken_together_and_their_tokens_come_in_order(site):
    sidecar = site.sidecar("a")
    for name in ("x", "y"):
        site.define(name)
    blocker = sidecar.hold({"name": "x", "key": "2"})
    run = Run(site, sidecar, 'note "$ZKLOCK_TOKENS"; sleep 600', "--lock=y", "--key=1", "--lock=x", "--key=2")
    wait_until(lambda: sidecar.queue("x", "2")["waiters"])
    stays(lambda: not run.notes(), 0.2)
    blocker.release()
    (note,) = wait_until(run.notes)
    tokens = [sidecar.queue(*lock)["holders"][0]["token"] for lock in (("y", "1"), ("x", "2"))]
    assert (str(note.token), note.text.split()) == (tokens[0], tokens)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--lock=missing"], "LockNotFound"),
        (["--key=1", "--access=read"], "AccessNotSupported"),
        (["--lock=job", "--lock=other"], "on-demand"),
        (["--key=1", "--key=2"], "once for each --lock"),
    ],
)
def test_a_request_that_can_never_succeed_is_refused_with_its_cause(holder, flags, cause):
    done = run_to_end(holder, *flags, "echo", "started")
    assert (done.returncode, done.stdout) == (125, "")
    assert cause in done.stderr


def test_a_readers_grant_does_not_run_a_writer(site):
    site.define("job", mode="read-write")
    reader = site.sidecar("a", lock="job", access="read")
    assert run_to_end(reader, "--access=read", "true").returncode == 0
    done = run_to_end(reader, "--access=write", "true")
    assert done.returncode == 125
    assert "as a reader" in done.stderr
