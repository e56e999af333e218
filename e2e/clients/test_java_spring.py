"""Spring Integration's LockRegistry and its leader initiator, on real sidecars."""

import signal

import pytest

from clients.duel import now
from clients.worker import Worker, command
from harness import stays, wait_until
from harness.checks import A_WHILE, line

KEY = "role"


def spring(site, sidecar):
    return Worker.start(site, command("java-spring"), sidecar.socket)


def use(worker, verb, thread="one", key=KEY, **options):
    worker.call(verb, thread=thread, key=key, **options)
    return worker.wait("done")["result"]


def revoke(sidecar, token):
    sidecar.revoke(token, "job", key=KEY).expect(200)


def test_a_lock_is_reentrant_and_excludes_other_threads_and_pods(site):
    site.define("job")
    a, b = site.sidecar("a"), site.sidecar("b")
    worker = spring(site, a)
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
def test_a_lost_lock_refuses_reentry_and_is_kept_until_it_is_unlocked(site):
    site.define("job", session_timeout="40s")
    a = site.sidecar("a")
    worker = spring(site, a)
    use(worker, "lock")
    revoke(a, use(worker, "token"))

    def reenters():
        if use(worker, "try") == "false":
            return False
        use(worker, "unlock")
        return True

    wait_until(lambda: not reenters())
    assert use(worker, "try") == "false"
    assert use(worker, "try", timeout=100) == "false"
    worker.call("lock", thread="one", key=KEY)
    assert worker.failure() == ("lost", "Revoked")
    stays(lambda: line(a, "job", KEY) == (["a"], []), A_WHILE)
    worker.call("unlock", thread="one", key=KEY)
    assert worker.failure() == ("lost", "Revoked")
    assert line(a, "job", KEY) == ([], [])


@pytest.mark.slow
def test_a_lock_that_is_not_defined_is_an_error_and_is_logged(site):
    worker = spring(site, site.sidecar("a"))
    worker.call("try", thread="one", key=KEY)
    assert worker.failure() == ("refused", "LockNotFound")
    assert "LockNotFound" in worker.process.output()


@pytest.fixture
def election(site):
    """The leader's sidecar, the leader and the follower."""
    site.define("job")
    a, b = site.sidecar("a"), site.sidecar("b")
    leader, follower = spring(site, a), spring(site, b)
    leader.call("elect", key=KEY)
    leader.token()
    follower.call("elect", key=KEY)
    wait_until(lambda: line(a, "job", KEY)[1] == ["b"])
    return a, leader, follower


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
    # The follower leaves the queue at each heartbeat, so the old leader may win the next turn.
    ended = leader.wait("ended")

    def next_grant():
        grants = [said for said in leader.lines[1:] + follower.lines if said.verb == "granted"]
        return grants[0] if grants else None

    successor = wait_until(next_grant)
    assert ended.at <= successor.at
    assert successor.numbers("tokens")[0] > leader.token()

    follower.send("stop")
    wait_until(lambda: leader.lines[-1].verb == "granted", "the old leader to lead again")


@pytest.mark.slow
def test_stopping_the_application_hands_leadership_over(election):
    _, leader, follower = election
    leader.send("stop")
    leader.wait("ended")
    assert follower.token() > leader.token()
