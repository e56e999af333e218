"""`--lock-delay`: an extra wait after a holder vanished, and never after a release."""

import pytest
from kazoo.security import make_digest_acl

from harness import boot_time, wait_until
from harness.checks import granted, granted_at, join, line_up, problem
from harness.crowd import Crowd
from harness.links import Meter

pytestmark = pytest.mark.smoke

# Longer than a test waits for anything, so a grant shows that no delay was applied.
NEVER = "10m"


def vanish(site, holder, *queue):
    """Kills the holder, and returns a moment at which its node was still there."""
    node = site.path(*queue, site.children(site.path(*queue))[0])
    moments = [boot_time()]
    holder.process.kill()
    wait_until(lambda: moments.append(boot_time()) or not site.zk.exists(node))
    return moments[-2]


def test_the_next_waits_out_the_delay_after_a_holder_vanished(site):
    site.define(session_timeout="4s", lock_delay="3s")
    a, b, c = line_up(site, "a", "b", "c")
    successor = b.watch()
    last_seen = vanish(site, a, "job", "queue")
    successor.next(held=False, reason="LockDelay")
    assert granted_at(successor) >= last_seen + 3
    successor.close()
    for sidecar in (c, b):
        sidecar.process.terminate()
    assert site.children(site.path("job", "marks")) == []


def test_one_that_comes_after_the_holder_vanished_waits_too(site):
    site.define(session_timeout="4s", lock_delay="3s")
    a, b = site.sidecar("a"), site.sidecar("b")
    entry = {"name": "job", "key": "k"}
    a.hold(entry)
    last_seen = vanish(site, a, "job", "keys", "k")
    problem(b.acquire(entry, timeout="0s"), 409, "LockDelay")
    for other in ("job", {"name": "job", "key": "other"}):
        b.hold(other, timeout="0s")
    assert granted_at(b.hold_stream(entry)) >= last_seen + 3


def test_callers_that_only_ever_try_once_get_the_lock_when_the_delay_is_over(site):
    site.define(session_timeout="2s", lock_delay="1s")
    a, b = site.sidecar("a"), site.sidecar("b")
    a.hold("job")
    last_seen = vanish(site, a, "job", "queue")
    wait_until(lambda: b.acquire("job", timeout="0s").status == 201, interval=0.2)
    assert boot_time() >= last_seen + 1


def test_so_do_callers_that_each_try_once_through_a_new_sidecar(site):
    site.define(session_timeout="2s", lock_delay="1s")
    a = site.sidecar("a")
    a.hold("job")
    last_seen = vanish(site, a, "job", "queue")

    def try_once():
        with site.sidecar("cron") as sidecar:
            return sidecar.acquire("job", timeout="0s").status == 201

    wait_until(try_once, interval=0.3)
    assert boot_time() >= last_seen + 1


def test_no_clean_release_is_followed_by_a_delay(site):
    site.define(lock_delay=NEVER)
    a, b = line_up(site, "a", "b")
    a.step_down()
    b.wait_held()
    b.process.terminate()
    a.wait_held()
    a.process.terminate()
    c = site.sidecar("c")
    c.hold("job", timeout="0s").release()
    with join(c) as stream:
        granted(stream)
    c.hold("job", timeout="30s").release()
    wait_until(lambda: not site.children(site.path("job", "marks")))


def test_a_waiter_that_vanished_causes_no_delay(site):
    site.define(session_timeout="6s", lock_delay=NEVER)
    a, b, c = line_up(site, "a", "b", "c")
    b.process.kill()
    wait_until(lambda: len(site.children(site.path("job", "queue"))) == 2)
    a.process.terminate()
    c.wait_held()


def test_a_delay_that_is_set_while_the_lock_is_held_covers_that_holder(site):
    site.define(session_timeout="4s")
    a, b = line_up(site, "a", "b")
    site.define(session_timeout="4s", lock_delay=NEVER)
    wait_until(lambda: site.children(site.path("job", "marks")))
    a.process.kill()
    b.wait_for(held=False, reason="LockDelay")
    site.define(session_timeout="4s")
    b.wait_held()


def test_an_acquire_costs_no_more_while_other_keys_are_held(site):
    site.define(lock_delay=NEVER)
    meter = site.cleanup.enter_context(Meter(site.zookeeper))
    a, others = site.sidecar("a", servers=meter.address), site.sidecar("others")

    def bytes_for_each_acquire():
        # The second of these starts to follow the marks.
        for _ in range(2):
            a.hold({"name": "job", "key": "free"}).release()
        before = meter.received
        for number in range(20):
            others.hold({"name": "job", "key": "passing"}).release()
            a.hold({"name": "job", "key": f"free-{number}"}).release()
        return (meter.received - before) / 20

    alone = bytes_for_each_acquire()
    with Crowd([others], [{"name": "job", "key": str(number)} for number in range(500)]):
        wait_until(lambda: len(site.children(site.path("job", "marks"))) == 500)
        assert bytes_for_each_acquire() < 3 * alone


@pytest.mark.parametrize("readable", [True, False], ids=["announced", "unannounced"])
def test_a_sidecar_that_follows_many_marks_misses_no_abandoned_one(site, readable):
    """Newer servers tell nobody of a node that they may not read."""
    site.define(lock_delay=NEVER)
    a = site.sidecar("a")
    for number in range(20):
        a.hold({"name": "job", "key": str(number)})
    mark = site.path("job", "marks", f"k~1~write~7a6b6c6b{'0' * 4}4{'0' * 3}8{'0' * 15}")
    site.zk.create(mark, acl=None if readable else [make_digest_acl("someone", "else", all=True)])
    problem(a.acquire({"name": "job", "key": "k"}, timeout="0s"), 409, "LockDelay")
    a.hold({"name": "job", "key": "other"}, timeout="0s")
