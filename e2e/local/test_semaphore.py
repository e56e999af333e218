"""Semaphores."""

import itertools
import threading
import time

import pytest

from harness import in_background, stays, wait_until
from harness.checks import A_WHILE, granted, join, line, line_up

pytestmark = pytest.mark.smoke


@pytest.fixture(params=["native", "curator"])
def permit(request, site):
    """Sets the number of permits, of a semaphore in our own layout or in Curator's."""
    interop = {"path": f"/{site.namespace}/job", "recipe": "curator"} if request.param == "curator" else {}
    return lambda permits: site.define(mode="semaphore", permits=permits, **interop)


@pytest.mark.parametrize("leaver", [0, 1, 2])
def test_whichever_holder_leaves_only_the_first_waiter_is_admitted(site, permit, leaver):
    permit(3)
    a, b = site.sidecar("a"), site.sidecar("b")
    holds = [a.hold("job", timeout="0s") for _ in range(3)]
    first, second = join(b), join(b)
    holds.pop(leaver).release()
    granted(first)
    stays(lambda: not second.events, A_WHILE)
    holds[0].release()
    granted(second)


def test_holders_that_leave_together_admit_as_many_waiters(site, permit):
    permit(3)
    a, b = site.sidecar("a"), site.sidecar("b")
    for _ in range(3):
        a.hold("job", ttl="2s")
    for waiter in [b.hold_stream("job") for _ in range(3)]:
        granted(waiter)


def test_raising_permits_admits_waiters_in_order(site, permit):
    permit(1)
    a = site.sidecar("a")
    streams = [join(a) for _ in range(4)]
    permit(3)
    for stream in streams[:3]:
        granted(stream)
    stays(lambda: not streams[3].events, A_WHILE)


def test_lowering_permits_drains_the_newest_holders(site, permit):
    permit(4)
    sidecars = site.sidecar("a"), site.sidecar("b")
    streams = []
    # In Curator's layout a listing can miss a contender that is passing the mutex, so only grants fix the order.
    for sidecar in sidecars * 2:
        streams.append(sidecar.hold_stream("job"))
        granted(streams[-1])
    streams.append(join(sidecars[0]))
    permit(2)
    for stream in streams[2:4]:
        stream.next(state="releasing", reason="PermitsLowered")
        stream.close()
    wait_until(lambda: line(sidecars[0]) == (["a", "b"], ["a"]))
    stays(lambda: not streams[4].events and all(event["held"] for s in streams[:2] for event in s.events), A_WHILE)
    streams[0].close()
    granted(streams[4])


def test_declared_contenders_fill_the_permits_and_one_that_is_drained_waits_again(site, permit):
    permit(2)
    a, b, c = line_up(site, "a", "b", "c")
    assert [sidecar.held() for sidecar in (a, b, c)] == [True, True, False]
    permit(1)
    b.wait_for(state="waiting")
    wait_until(lambda: sorted(line(a)[1]) == ["b", "c"])
    assert a.held() and not c.held()


def test_each_key_has_all_the_permits(site):
    site.define(mode="semaphore", permits=2)
    a = site.sidecar("a")
    for key in ("x", "y"):
        assert [a.acquire({"name": "job", "key": key}, timeout="0s").status for _ in range(3)] == [201, 201, 409]


def test_a_crowd_uses_every_permit_and_never_more(site, permit):
    permit(3)
    sidecars = [site.sidecar(name) for name in "abc"]
    steps, full = [], threading.Barrier(3)
    first_turns = iter(range(3))

    def call(sidecar):
        for _ in range(4):
            hold = sidecar.hold("job")
            steps.append(+1)
            if next(first_turns, None) is not None:
                full.wait(30)
            time.sleep(0.01)  # Leaves room for a fourth holder to show.
            steps.append(-1)
            hold.release()

    for caller in [in_background(call, sidecars[number % 3]) for number in range(15)]:
        caller.result()
    assert max(itertools.accumulate(steps)) == 3
