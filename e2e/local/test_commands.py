"""`zklock status`, `check`, `wait` and `step-down`."""

import json
import signal

import pytest

from harness import program, wait_until, zklock


@pytest.fixture
def pair(site):
    site.define("job")
    holder = site.sidecar("a", lock="job")
    holder.wait_held()
    standby = site.sidecar("b", lock="job")
    standby.wait_for(reason="Queued")
    return holder, standby


def ask(sidecar, *args):
    return zklock(*args, env={"ZKLOCK_SOCKET": str(sidecar.socket)})


def test_status_gives_the_token_or_the_reason_and_succeeds_either_way(pair):
    holder, standby = pair
    held, waiting = ask(holder, "status"), ask(standby, "status", "job")
    assert (held.returncode, held.stdout) == (0, f"job: held, token {holder.wait_held()}\n")
    assert waiting.returncode == 0
    assert waiting.stdout.startswith("job: waiting: ")
    assert json.loads(ask(standby, "status", "--json").stdout)["reason"] == "Queued"


def test_check_succeeds_only_while_held_for_as_long_as_asked(pair):
    holder, standby = pair
    assert ask(holder, "check").returncode == 0
    assert ask(holder, "check", "--for=0s").returncode == 0
    assert ask(holder, "check", "--for=1s").returncode == 0
    assert ask(holder, "check", "--for=1m").returncode == 1
    assert ask(holder, "check", "other").returncode == 1
    assert ask(standby, "check").returncode == 1


def test_a_name_cannot_reach_another_route(pair):
    holder, _ = pair
    assert ask(holder, "check", "job?for=0s").returncode != 0
    assert ask(holder, "step-down", "job/step-down?").returncode == 2
    assert holder.held()


def test_the_socket_flag_beats_the_environment(pair):
    holder, standby = pair
    assert ask(standby, "check", "--socket", holder.socket).returncode == 0


def test_a_missing_or_frozen_sidecar_is_an_error_with_a_cure(site, pair):
    missing = zklock("status", "--socket", site.directory / "none.sock")
    assert missing.returncode == 2
    assert "ZKLOCK_SOCKET" in missing.stderr
    holder, _ = pair
    holder.process.signal(signal.SIGSTOP)
    frozen = ask(holder, "check")
    assert frozen.returncode == 2
    assert "did not answer" in frozen.stderr


def test_step_down_ends_the_next_ones_wait_which_prints_its_token(site, pair):
    holder, standby = pair
    waiter = site.spawn([program(), "wait", "--socket", standby.socket], piped=True)
    wait_until(lambda: "Queued" in waiter.output())
    assert ask(holder, "step-down").returncode == 0
    assert waiter.wait() == 0
    assert int(waiter.popen.stdout.read()) == standby.wait_held()
    holder.wait_for(reason="Queued")


def test_wait_outlasts_a_sidecar_that_is_late_and_then_restarts(site):
    socket = site.directory / "late.sock"
    waiter = site.spawn([program(), "wait", "--socket", socket])
    wait_until(lambda: "no sidecar answers" in waiter.output())
    sidecar = site.sidecar("a", lock="job", socket=socket)
    wait_until(lambda: "LockNotFound" in waiter.output())
    sidecar.process.kill()
    site.define("job")
    sidecar.start()
    assert waiter.wait() == 0


def test_wait_gives_up_at_its_timeout_and_never_waits_for_the_impossible(site, pair):
    holder, standby = pair
    assert ask(holder, "wait", "--timeout=0s").returncode == 0
    late = ask(standby, "wait", "--timeout=200ms")
    assert late.returncode == 124
    assert "Queued" in late.stderr
    assert "NotDeclared" in ask(holder, "wait", "other").stderr
    assert "name the lock" in ask(site.sidecar("c"), "wait").stderr
