"""Holds that name an `owner`."""

import pytest

from harness import Hold, in_background, stays, wait_until
from harness.checks import A_WHILE, granted, granted_at, join, line, problem, promised_until

pytestmark = pytest.mark.smoke


def test_a_reentry_needs_no_zookeeper_and_has_an_id_of_its_own(site):
    site.define()
    proxy = site.proxy()
    a = site.sidecar("a", servers=proxy.address)
    outer = a.hold("job", owner="me")
    proxy.drop()
    inner = a.hold("job", owner="me", timeout="0s")
    assert inner.token == outer.token and inner.path != outer.path
    inner.release()
    assert len(site.children(site.path("job", "queue"))) == 1


def test_releasing_one_id_twice_does_not_free_another(site):
    site.define()
    a = site.sidecar("a")
    first, second = a.hold("job", owner="me"), a.hold("job", owner="me")
    first.release()
    problem(a.request("DELETE", first.path), 404)
    assert second.get().expect(200)["held"] and line(a) == (["a"], [])


def test_two_owners_in_one_pod_exclude_each_other_and_no_owner_is_a_new_one(site):
    site.define()
    a = site.sidecar("a")
    for first, second in (({"owner": "x"}, {"owner": "y"}), ({"owner": "x"}, {}), ({}, {})):
        hold = a.hold("job", **first)
        problem(a.acquire("job", timeout="0s", **second), 409)
        hold.release()


def test_an_owner_belongs_to_its_sidecar(site):
    site.define()
    site.sidecar("a").hold("job", owner="me")
    problem(site.sidecar("b").acquire("job", owner="me", timeout="0s"), 409)


def test_a_reentry_does_not_queue_behind_waiters(site):
    site.define()
    a = site.sidecar("a")
    outer, _ = a.hold("job", owner="me"), join(a)
    assert a.hold("job", owner="me", timeout="0s").token == outer.token


def test_an_owner_s_requests_that_wait_together_are_granted_together(site):
    site.define()
    a = site.sidecar("a")
    blocker = a.hold("job")
    first = join(a, owner="me")
    others = [in_background(a.hold, "job", owner="me") for _ in range(3)]
    problem(a.acquire("job", owner="me", timeout="200ms"), 409)
    blocker.release()
    assert {other.result(30).token for other in others} == {str(granted(first))}


def test_one_entry_s_ttl_does_not_end_the_others(site):
    site.define()
    a = site.sidecar("a")
    brief, lasting = a.hold("job", owner="me", ttl="1s"), a.hold("job", owner="me")
    wait_until(lambda: brief.get().status == 404)
    stays(lambda: lasting.get().expect(200)["held"] and line(a) == (["a"], []), A_WHILE)


def test_a_revoked_grant_cannot_be_entered_again_and_keeps_every_entry_s_promise(site):
    site.define(session_timeout="6s")
    a, b = site.sidecar("a"), site.sidecar("b")
    streams = [a.hold_stream("job", owner="me") for _ in range(2)]
    holds = [Hold(a, stream.next(held=True)) for stream in streams]
    successor = join(b)
    b.revoke(holds[0].token, "job").expect(200)
    for stream in streams:
        stream.next(state="releasing")
    problem(a.acquire("job", owner="me", timeout="0s"), 409)
    streams[0].close()
    assert granted_at(successor) >= promised_until(*streams[1].events)
