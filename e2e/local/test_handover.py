"""Between a release and the next grant there is the release, and no request of the successor's.

Each test discards all that the successor sends, so a grant that needed a read or a write would never come.
"""

import pytest

from harness import stays, wait_until
from harness.checks import A_WHILE, granted, join, line_up
from local.tap import Tap


def tapped(site, name):
    tap = site.cleanup.enter_context(Tap(site.zookeeper))
    return site.sidecar(name, servers=tap.address), tap


def wait_watching(site):
    """Waits until the last in the queue watches its own node and its predecessor's."""
    queue = site.path("job", "queue")
    predecessor, last = (f"{queue}/{name}" for name in site.children(queue)[-2:])
    session = site.zk.exists(last).ephemeralOwner

    def watches_both():
        watches = site.zookeeper.watches(queue)
        return all(session in watches.get(node, ()) for node in (predecessor, last))

    wait_until(watches_both)


@pytest.mark.parametrize("length", [10, 2000])
@pytest.mark.slow
def test_a_waiter_from_far_back_sends_nothing_for_its_grant(site, length):
    site.define(session_timeout="40s")
    before, (last, tap) = site.sidecar("before"), tapped(site, "last")
    joining = site.zk.transaction()
    for _ in range(length - 2):
        joining.create(site.path("job", "queue", "other-lock-"), ephemeral=True, sequence=True)
    leaving = site.zk.transaction()
    for node in joining.commit():
        leaving.delete(node)

    predecessor = before.hold_stream("job")
    wait_until(lambda: len(site.children(site.path("job", "queue"))) == length - 1)
    successor = last.hold_stream("job")
    wait_until(lambda: len(site.children(site.path("job", "queue"))) == length)
    wait_watching(site)
    tap.muted = True
    assert all(result is True for result in leaving.commit())
    token = granted(predecessor)
    assert not successor.events
    predecessor.close()
    assert granted(successor) > token
    assert len(site.children(site.path("job", "queue"))) == 1


def test_one_of_three_that_take_turns_sends_nothing_for_its_grant(site):
    site.define(session_timeout="40s")
    a, (b, tap), c = site.sidecar("a"), tapped(site, "b"), site.sidecar("c")
    streams = [join(sidecar) for sidecar in (a, b, c)]
    for sidecar in (a, b):
        with streams.pop(0) as stream:
            granted(stream)
        granted(streams[0])
        streams.append(join(sidecar))
        wait_watching(site)
    tap.muted = True
    for stream in streams:
        with stream:
            granted(stream)


def test_a_waiter_that_has_outwaited_its_lease_proves_another_while_its_predecessor_holds(site):
    site.define(session_timeout="10s")
    a, b = line_up(site, "a", "b")
    c, tap = tapped(site, "c")
    successor = join(c)
    wait_watching(site)
    writes, syncs = tap.writes, tap.syncs
    # Nine rounds outlast the lease that its create proved.
    wait_until(lambda: tap.syncs > syncs + 9, timeout=60)
    assert tap.writes == writes

    a.process.terminate()
    b.wait_held()
    # Its second write is sent after the first has been answered.
    wait_until(lambda: tap.writes >= writes + 2)
    tap.muted = True
    assert not successor.events
    b.process.terminate()
    granted(successor)


def test_a_predecessor_that_gives_up_signals_no_release(site):
    site.define()
    a, b, c, d = line_up(site, *"abcd")
    wait_watching(site)
    for waiter in (c, b):
        waiter.process.terminate()
        stays(lambda: a.held() and not d.held(), A_WHILE)
    a.process.terminate()
    d.wait_held()
    wait_until(lambda: not any(path.endswith("-released") for path in site.zookeeper.watches(site.path("job"))))
