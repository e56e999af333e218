"""The prober: a container's start, played afresh for each run of the command."""

import contextlib
import http.client
import json
import time

import pytest

from harness import free_port, in_background, stays, wait_equal, wait_until, zklock
from harness.checks import A_WHILE, line_up
from local.probing import PASSED, Container, probe, shell
from local.running import Run

KINDS = ("startup", "liveness", "readiness", "pre-stop")


class Check:
    """A command that counts its calls, and passes while `well` exists."""

    def __init__(self, site, name, well=False):
        self.well, self._calls = site.directory / f"{name}-well", site.directory / f"{name}-calls"
        self._calls.touch()
        if well:
            self.well.touch()
        self.action = shell(f"test -e {self.well}; code=$?; echo $code >>{self._calls}; exit $code")

    def calls(self):
        return self._calls.read_text().split()


def announced(sidecar):
    return [holder["name"] for holder in sidecar.queue()["holders"] if holder["data"] == {"ready": True}]


def test_with_no_command_running_every_probe_passes_and_no_hook_runs(site):
    check = Check(site, "any")
    probes = {f"{kind}Probe": probe(check.action) for kind in KINDS[:3]}
    container = Container(site, postStart=check.action, preStop=check.action, **probes)
    assert [container.ask(kind) for kind in KINDS] == [PASSED] * 4
    assert check.calls() == []


def test_each_step_of_the_start_holds_back_the_later_ones(site):
    startup, liveness, readiness = Check(site, "startup"), Check(site, "liveness"), Check(site, "readiness")
    hooked = site.directory / "hooked"
    container = Container(
        site,
        postStart=shell(f"until [ -e {hooked} ]; do sleep 0.05; done"),
        startupProbe=probe(startup.action, failureThreshold=100),
        livenessProbe=probe(liveness.action),
        readinessProbe=probe(readiness.action),
    )
    container.start_prober()
    assert "postStart" in container.ask("startup") and "postStart" in container.ask("readiness")
    assert container.ask("liveness") == PASSED and startup.calls() == []

    hooked.touch()
    wait_until(lambda: "exit status: 1" in container.ask("startup"))
    assert container.ask("liveness") == PASSED and liveness.calls() + readiness.calls() == []

    startup.well.touch()
    wait_until(lambda: container.ask("startup") == PASSED)
    assert container.ask("liveness") != PASSED and container.ask("readiness") != PASSED
    readiness.well.touch()
    wait_until(lambda: container.ask("readiness") == PASSED)
    readiness.well.unlink()
    assert container.ask("readiness") != PASSED
    assert startup.calls().count("0") == 1


@pytest.mark.parametrize("kind", KINDS[:3])
def test_initial_delays_count_from_the_commands_start(site, kind):
    check, began = Check(site, kind), time.monotonic()
    container = Container(site, **{f"{kind}Probe": probe(check.action, initialDelaySeconds=2)})
    container.start_prober()
    wait_until(lambda: container.ask("liveness") != PASSED or check.calls())
    assert time.monotonic() - began >= 2


def test_a_first_readiness_needs_its_passes_a_period_apart_and_is_tried_ahead_of_a_long_period(site):
    check = Check(site, "readiness")
    container = Container(site, readinessProbe=probe(check.action, periodSeconds=3600, successThreshold=2))
    container.start_prober()
    first = in_background(container.ask, "readiness")
    wait_until(lambda: len(check.calls()) >= 3)
    check.well.touch()
    assert first.result() == PASSED

    second = in_background(container.ask, "readiness")
    stays(lambda: not second.done() and check.calls().count("0") == 1, A_WHILE)
    container.prober.kill()
    assert second.result() == PASSED


def test_pre_stop_runs_once_however_many_ask_and_ends_liveness_but_not_readiness(site):
    hook, liveness, readiness = Check(site, "hook", well=True), Check(site, "liveness"), Check(site, "ready", well=True)
    probes = {"livenessProbe": probe(liveness.action), "readinessProbe": probe(readiness.action)}
    container = Container(site, preStop=hook.action, **probes)
    container.start_prober()
    wait_until(lambda: container.ask("readiness") == PASSED)
    readiness.well.unlink()
    assert container.ask("liveness") != PASSED

    askers = [in_background(container.ask, "pre-stop") for _ in range(3)]
    assert [asker.result() for asker in askers] == [PASSED] * 3 and hook.calls() == ["0"]
    assert container.ask("liveness") == PASSED and container.ask("readiness") != PASSED


def test_another_container_on_the_same_network_is_not_heard_and_another_pod_has_its_own_prober(site):
    hook = Check(site, "hook")
    container = Container(site, livenessProbe=probe(shell("false")), preStop=hook.action)
    container.start_prober()
    assert container.ask("pre-stop", "unshare", "--user", "--map-root-user", "--pid", "--fork") == PASSED
    assert container.ask("liveness") != PASSED and hook.calls() == []

    (site.directory / "other").mkdir()
    other = Container(site, site.directory / "other" / "zklock.sock", livenessProbe=probe(shell("true")))
    other.start_prober()
    assert other.ask("liveness") == PASSED and container.ask("liveness") != PASSED


def test_every_run_has_its_own_hooks_and_startup_and_says_that_it_is_ready_only_after_them(site):
    site.define()
    sidecar = site.sidecar("a", lock="job", attached=True)
    startup = Check(site, "startup")
    container = Container(
        site,
        sidecar.socket,
        postStart=shell('echo "$ZKLOCK_TOKEN 0 postStart" >>$JOURNAL'),
        preStop=shell('sleep 0.2; echo "$ZKLOCK_TOKEN 0 preStop" >>$JOURNAL'),
        startupProbe=probe(startup.action, failureThreshold=100),
    )
    script = "trap 'note TERM; exit' TERM; note begun; sleep 600 & wait"
    run = Run(site, sidecar, script, "--probes", "--rejoin", "--grace=20s", prefix=container.prefix)
    for runs in (1, 2):
        wait_until(lambda runs=runs: len(run.notes("postStart")) == len(run.notes("begun")) == runs)
        stays(lambda: announced(sidecar) == [], A_WHILE)
        startup.well.touch()
        wait_until(lambda: announced(sidecar) == ["a"])
        startup.well.unlink()
        if runs == 1:
            sidecar.step_down()
    assert container.ask("pre-stop") == PASSED
    run.process.terminate()

    hooks = [note for note in run.notes() if note.text != "begun"]
    assert [note.text for note in hooks] == ["postStart", "preStop", "TERM"] * 2
    assert [note.token for note in hooks] == [note.token for note in run.notes("begun") for _ in range(3)]


@pytest.mark.parametrize("step", ["postStart", "startupProbe"])
def test_a_start_that_fails_stops_the_command_as_planned_and_does_not_rejoin(site, step):
    site.define()
    sidecar = site.sidecar("a", lock="job", attached=True)
    check, hook = Check(site, "start"), Check(site, "hook", well=True)
    failing = check.action if step == "postStart" else probe(check.action, failureThreshold=2)
    container = Container(site, sidecar.socket, preStop=hook.action, **{step: failing})
    run = Run(site, sidecar, "work command", "--probes", "--rejoin", "--grace=20s", prefix=container.prefix)
    assert run.process.wait() == 143
    assert "failed, so the command is stopped: exit status: 1" in run.process.output()
    assert (len(check.calls()), len(hook.calls())) == (1 if step == "postStart" else 2, 1)


def test_a_sidecar_that_has_gone_fails_no_probe_and_a_hook_dies_with_the_grant(site):
    site.define(session_timeout="4s")
    sidecar = site.sidecar("a", lock="job", attached=True)
    hook = shell('trap "" TERM; echo "$ZKLOCK_TOKEN 0 hook" >>$JOURNAL; while :; do sleep 0.1; done')
    container = Container(site, sidecar.socket, postStart=hook, livenessProbe=probe(shell("false")))
    run = Run(site, sidecar, "work command", "--probes", "--rejoin", prefix=container.prefix)
    run.noted("hook", "command")
    sidecar.process.kill()
    wait_until(lambda: set(run.processes()) == {run.process.pid})
    assert [container.ask(kind) for kind in KINDS] == [PASSED] * 4


def test_saying_ready_costs_neither_the_holder_its_grant_nor_its_successor_its_turn(site):
    site.define()
    a, b = line_up(site, "a", "b")
    token, watch = a.wait_held(), a.watch()
    a.post(a.route(f"/ready?token={token}")).expect(204)
    b.post(b.route(f"/ready?token={token}")).expect(409)
    assert announced(b) == ["a"]
    stays(lambda: all(event["held"] for event in watch.events), A_WHILE)

    b.revoke(token).expect(200)
    watch.next(state="releasing")
    watch.close()
    b.wait_held()
    assert announced(b) == []


def test_the_sidecars_port_and_check_say_ready_only_for_the_grant_that_it_was_said_of(site):
    site.define()
    port = free_port()
    sidecar = site.sidecar("a", lock="job", attached=True, await_ready=True, listen=f"127.0.0.1:{port}")

    def code(path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", path)
            return connection.getresponse().status

    def codes():
        on_port = [code("/held"), code("/ready")]
        checks = [zklock("check", "--for=0s", "--socket", sidecar.socket, *flags) for flags in ([], ["--ready"])]
        return on_port, [check.returncode for check in checks]

    for _ in range(2):
        with sidecar.stream(sidecar.route("/watch?attach=true")) as run:
            token = run.next(held=True)["token"]
            assert codes() == ([200, 503], [0, 1])
            sidecar.post(sidecar.route(f"/ready?token={token}")).expect(204)
            assert codes() == ([200, 200], [0, 0])
        wait_equal(codes, ([503, 503], [1, 1]))


def test_a_holder_among_curators_latches_leaves_its_znode_unwritten(site):
    """A latch behind it would lose its watch."""
    site.define(path=f"/{site.namespace}/latch", recipe="curator-leader-latch")
    (a,) = line_up(site, "a")
    a.post(a.route(f"/ready?token={a.wait_held()}")).expect(204)
    assert announced(a) == []


def test_probes_that_cannot_be_read_stop_the_wrapper_before_it_asks_for_the_lock(site):
    for text, cause in [("{", "EOF"), (json.dumps({"kubernetes": "1.99", "later": 1}), "unknown field `later`")]:
        done = zklock("run", "--probes", "--", "true", prefix=["env", f"ZKLOCK_PROBES={text}"])
        assert done.returncode == 125 and "ZKLOCK_PROBES is not valid" in done.stderr and cause in done.stderr


def test_a_command_whose_start_has_failed_is_unready_while_it_stops(site):
    site.define()
    sidecar = site.sidecar("a", lock="job", attached=True)
    trapped = site.directory / "trapped"
    failing = shell(f"until test -e {trapped}; do sleep 0.05; done; false")
    container = Container(site, sidecar.socket, postStart=failing, readinessProbe=probe(shell("true")))
    run = Run(
        site,
        sidecar,
        f"trap '' TERM; touch {trapped}; work command",
        "--probes",
        "--grace=60s",
        prefix=container.prefix,
    )
    run.said("the postStart hook failed")
    wait_until(lambda: "failed to start" in container.ask("readiness"))
    assert run.tree()


def test_probes_alone_leave_a_step_down_the_forced_stop_that_it_was(site):
    site.define()
    sidecar = site.sidecar("a", lock="job", attached=True)
    hook = Check(site, "hook", well=True)
    container = Container(site, sidecar.socket, preStop=hook.action)
    script = "(trap 'note worker; exit' TERM; work child) & trap '' TERM; wait"
    run = Run(site, sidecar, script, "--probes", prefix=container.prefix)
    run.noted("child")
    sidecar.step_down().expect(200)
    assert run.process.wait() == 75
    assert run.notes("worker") and not hook.calls()
