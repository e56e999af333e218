"""`zklock retire` and `zklock define --suspend`: closing a lock without Kubernetes."""

import pytest

from harness import in_background, stays, zklock
from harness.checks import A_WHILE, granted, join, line_up, problem


@pytest.mark.parametrize("key", [None, "k"])
@pytest.mark.parametrize("shared", [False, True])
def test_retire_waits_for_the_holder_to_drain_and_then_leaves_nothing(site, shared, key):
    site.define(**({"path": f"/{site.namespace}/job", "recipe": "curator"} if shared else {}))
    a = site.sidecar("a")
    holder = join(a, {"name": "job", "key": key})
    granted(holder)
    retiring = in_background(site.retire)
    holder.next(state="releasing", reason="Retired")
    stays(lambda: not retiring.done(), A_WHILE)
    holder.close()
    assert retiring.result().returncode == 0
    assert site.children(site.path()) == []
    problem(a.acquire("job", timeout="5s"), 404, "LockNotFound")


def test_a_retired_name_can_be_defined_with_another_mode_and_its_tokens_still_rise(site):
    site.define()
    (a,) = line_up(site, "a")
    token = a.wait_held()
    for _ in range(2):
        assert site.retire().returncode == 0
    site.define(mode="semaphore", permits=2)
    assert a.wait_held() > token
    a.hold("job", timeout="0s")


def test_retire_leaves_a_foreign_holder_and_its_path_alone(site):
    path = f"/{site.namespace}/job"
    site.define(path=path, recipe="kazoo")
    with site.zk.Lock(path, "theirs"):
        assert site.retire().returncode == 0
        assert site.zk.Lock(path).contenders() == ["theirs"]


def test_a_lock_that_an_operator_owns_is_neither_retired_nor_redefined(site):
    site.define()
    site.amend("job", owner="an-install")
    before = site.zk.get(site.path("job"))
    define = zklock("define", "job", "--servers", site.zookeeper.address, "--namespace", site.namespace)
    for done in (site.retire(), define):
        assert done.returncode != 0 and "DistributedLock" in done.stderr
    assert site.zk.get(site.path("job")) == before


def test_a_hold_waits_through_a_suspension(site):
    site.define(suspend=True)
    a = site.sidecar("a")
    waiting = a.hold_stream("job")
    problem(a.acquire("job", timeout="0s"), 409, "Suspended")
    stays(lambda: waiting.status is None, A_WHILE)
    site.define()
    granted(waiting)
