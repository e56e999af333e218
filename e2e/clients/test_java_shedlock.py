"""ShedLock's LockProvider, on real sidecars."""

import signal

import pytest

from clients.duel import now
from harness import stays, wait_until
from harness.checks import line

TASK = "report"
LONG_MS = 600_000


@pytest.fixture
def form():
    return "java-shedlock"


def run(worker, name=TASK, most=LONG_MS, least=0):
    """Tells whether the task started."""
    worker.call("run", name=name, most=most, least=least)
    return worker.wait("granted", "done").verb == "granted"


@pytest.fixture
def session_timeout():
    return "6s"


@pytest.fixture
def pods(site, start, session_timeout):
    """The first worker's sidecar, and two workers."""
    site.define("job", session_timeout=session_timeout)
    a = site.sidecar("a")
    return a, start(a), start(site.sidecar("b"))


@pytest.mark.parametrize("form", ["java-shedlock", pytest.param("java-shedlock-newest", marks=pytest.mark.slow)])
def test_a_task_runs_in_one_pod_at_a_time(pods):
    _, first, second = pods
    assert run(first)
    assert not run(second)
    assert second.wait("done")["ran"] == "false"
    assert run(second, name="another")
    second.finish()
    first.finish()
    assert run(second)
    assert second.token() > first.token()


@pytest.mark.slow
def test_lock_at_least_for_keeps_the_lock_after_the_task(pods):
    _, first, second = pods
    asked = now()
    assert run(first, least=8000)
    first.finish()
    assert not run(first)
    wait_until(lambda: run(second), interval=0.2)
    assert second.wait("granted").at >= asked + 8000


@pytest.mark.parametrize("session_timeout", ["40s"])
@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.slow
def test_lock_at_most_for_frees_the_lock_of_a_task_that_hangs(pods, paused):
    _, first, second = pods
    most = 10_000  # it fits in one promise, so the task is told 2 s before the lock is free
    asked = now()
    assert run(first, most=most)
    if paused:
        first.process.signal(signal.SIGSTOP)
    wait_until(lambda: run(second), interval=0.2)
    granted = second.wait("granted")
    assert granted.at >= asked + most
    if paused:
        first.process.signal(signal.SIGCONT)
    else:
        assert first.wait("ended").at < granted.at
    first.finish()
    assert "outlived its lock" in first.process.output()


@pytest.mark.slow
def test_a_planned_stop_waits_for_the_task(pods):
    sidecar, first, second = pods
    assert run(first)
    sidecar.revoke(first.token(), "job", key=TASK).expect(200)
    assert first.wait("stopping")["reason"] == "Revoked"
    stays(lambda: line(sidecar, "job", TASK)[0] == ["a"] and not first.said("ended"), 6, "it to outlast a promise")
    first.finish()
    assert run(second)


@pytest.mark.slow
def test_a_task_that_has_lost_its_lock_does_not_run_twice_in_one_process(pods):
    sidecar, worker, _ = pods
    assert run(worker)
    sidecar.process.kill()
    worker.wait("ended")
    sidecar.start()
    wait_until(lambda: line(sidecar, "job", TASK) == ([], []), "the old session to end")
    assert not run(worker)
    worker.call("return")
    worker.wait("done")
    assert run(worker)


@pytest.mark.slow
def test_a_mistake_is_an_error_and_not_a_skipped_run(site, start):
    worker = start(site.sidecar("a"))
    worker.call("run", name=TASK, most=LONG_MS, least=0)
    assert worker.failure() == ("refused", "LockNotFound")
    worker.call("run", name=TASK, most=25 * 3_600_000, least=0)
    assert "between a second and 24 hours" in worker.wait("failed")["detail"]
