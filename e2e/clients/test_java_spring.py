"""Spring Integration's LockRegistry and its leader initiator, on real sidecars."""

import signal

import pytest

from clients.duel import now
from clients.scenes import HANDED_BACK
from harness import stays, wait_until
from harness.checks import A_WHILE, line

KEY = "role"


@pytest.fixture(params=["java-spring", pytest.param("java-spring-newest", marks=pytest.mark.slow)])
def form(request):
    """Spring Integration 6, and 7."""
    return request.param


def use(worker, verb, thread="one", key=KEY, **options):
    worker.call(verb, thread=thread, key=key, **options)
    return worker.wait("done")["result"]


def revoke(sidecar, token):
    sidecar.revoke(token, "job", key=KEY).expect(200)


def test_a_lock_is_reentrant_and_excludes_other_threads_and_pods(site, start):
    site.define("job")
    a, b = site.sidecar("a"), site.sidecar("b")
    worker = start(a)
    use(worker, "lock")
    assert use(worker, "try") == "true"
    assert [use(worker, "token")] == [holder["token"] for holder in a.queue("job", KEY)["holders"]]
    assert use(worker, "try", thread="two") == "false"
    assert use(worker, "try", thread="two", timeout=2000) == "false"
    assert use(worker, "try", thread="two", key="another") == "true"
    worker.call("unlock", thread="two", key=KEY)
    assert worker.failure()[1] == "IllegalMonitorStateException"

    use(worker, "unlock")
    b.acquire({"name": "job", "key": KEY}, timeout="0s").expect(409)
    use(worker, "unlock")
    b.hold({"name": "job", "key": KEY}, timeout="0s")


@pytest.mark.slow
def test_a_suspension_waits_for_a_thread_in_execute_locked(site, start):
    site.define("job", session_timeout="6s")
    a = site.sidecar("a")
    worker, other = start(a), start(site.sidecar("b"))
    worker.call("execute", thread="one", key=KEY)
    worker.token()
    site.define("job", session_timeout="6s", suspend=True)
    stays(lambda: line(a, "job", KEY)[0] == ["a"], 7, "the lock to outlast a promise")
    site.define("job", session_timeout="6s")
    assert not worker.said("interrupted")
    assert use(other, "try", timeout=1000) == "false"
    assert use(worker, "try", thread="two", timeout=1000) == "false"
    worker.call("return")
    worker.wait("done")
    assert use(other, "try", timeout=10_000) == "true"


def test_a_failure_interrupts_execute_locked_and_lets_no_second_thread_in(site, start):
    site.define("job", session_timeout="4s")
    a = site.sidecar("a")
    worker = start(a)
    worker.call("execute", thread="one", key=KEY)
    worker.token()
    a.process.kill()
    worker.wait("interrupted")
    a.start()
    wait_until(lambda: line(a, "job", KEY) == ([], []), "the old session to end")
    assert use(worker, "try", thread="two", timeout=1000) == "false"
    worker.call("return")
    assert worker.failure() == ("lost", "SidecarGone")
    assert use(worker, "try", thread="two", timeout=10_000) == "true"


@pytest.mark.slow
def test_a_lock_can_be_reentered_in_a_planned_stop_but_not_after_a_loss(site, start):
    site.define("job", session_timeout="40s")
    a = site.sidecar("a")
    worker = start(a)
    use(worker, "lock")
    token = use(worker, "token")
    revoke(a, token)
    stays(lambda: use(worker, "token") == token, A_WHILE)
    a.process.kill()

    def reenters():
        if use(worker, "try") == "false":
            return False
        use(worker, "unlock")
        return True

    wait_until(lambda: not reenters())
    assert use(worker, "try", timeout=100) == "false"
    for verb in ("lock", "unlock"):
        worker.call(verb, thread="one", key=KEY)
        assert worker.failure() == ("lost", "SidecarGone")


@pytest.mark.slow
def test_a_lock_that_is_not_defined_is_an_error_and_is_logged(site, start):
    worker = start(site.sidecar("a"))
    worker.call("try", thread="one", key=KEY)
    assert worker.failure() == ("refused", "LockNotFound")
    assert "LockNotFound" in worker.process.output()


@pytest.fixture
def manner():
    return {}


@pytest.fixture
def election(site, start, manner):
    """The leader's sidecar, the leader and the follower."""
    site.define("job")
    a, b = site.sidecar("a"), site.sidecar("b")
    leader, follower = start(a), start(b)
    leader.call("elect", key=KEY, **manner)
    leader.token()
    assert line(a, "job", "callback") == ([], [])
    follower.call("elect", key=KEY)
    wait_until(lambda: line(a, "job", KEY)[1] == ["b"])
    return a, leader, follower


def successor(leader, follower):
    """The follower leaves the queue at each heartbeat, so the old leader may win the next turn."""
    return next((said for said in leader.lines[1:] + follower.lines if said.verb == "granted"), None)


@pytest.mark.slow
def test_a_leader_whose_sidecar_freezes_is_revoked_before_the_next_is_granted(election):
    sidecar, leader, follower = election
    stays(lambda: not leader.said("ended") and not follower.lines, 2, "the leader to outlast its heartbeats")
    frozen = now()
    sidecar.process.signal(signal.SIGSTOP)
    assert follower.token() > leader.token()
    assert frozen <= leader.wait("ended").at < follower.wait("granted").at


@pytest.mark.slow
def test_a_revoked_leader_makes_way_and_can_lead_again(election):
    sidecar, leader, follower = election
    revoke(sidecar, leader.token())
    ended = leader.wait("ended")

    granted = wait_until(lambda: successor(leader, follower))
    assert ended.at <= granted.at
    assert granted.numbers("tokens")[0] > leader.token()

    follower.send("stop")
    wait_until(lambda: leader.lines[-1].verb == "granted", "the old leader to lead again")


@pytest.mark.parametrize("manner", [{"slow": "true"}], ids=["slow"])
@pytest.mark.parametrize("cause", ["stop", "yield", "revoke"])
@pytest.mark.slow
def test_leadership_passes_on_only_after_on_revoked_has_returned(election, cause):
    sidecar, leader, follower = election
    if cause == "revoke":
        revoke(sidecar, leader.token())
    else:
        leader.send(cause)
    leader.wait("ended")
    stays(lambda: not follower.lines, 2)
    leader.send("return")
    wait_until(lambda: successor(leader, follower), "the next leader", HANDED_BACK)
