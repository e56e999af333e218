"""Mixes of recipes. zklock stays out of those that it can see. The rest give two holders, as docs/interop.md says."""

import pytest

from harness import wait_until


@pytest.mark.parametrize(
    ("ours", "theirs", "cure"),
    [
        ("InterProcessMutex", "KazooLock", "recipe Kazoo"),
        ("KazooLock", "InterProcessMutex", "mode Exclusive"),
        ("InterProcessMutex", "LeaderLatch", "recipe CuratorLeaderLatch"),
        ("InterProcessMutex", "InterProcessReadWriteLock", "mode ReadWrite"),
        ("InterProcessMutex", "InterProcessSemaphoreV2", "mode Semaphore"),
    ],
)
def test_nobody_is_granted_beside_a_holder_of_another_recipe_until_that_has_gone(site, rivals, ours, theirs, cure):
    rivals.define(ours)
    rivals.recipe, rivals.options = theirs, {"permits": 1}
    contender = rivals.start_theirs()
    wait_until(contender.holds)
    refusal = rivals.sidecar.acquire("job", timeout="0s").expect(409)
    assert refusal["reason"] == "WrongRecipe" and cure in refusal["detail"]
    assert rivals.sidecar.queue("job")["strays"]

    leader = site.sidecar("leader", lock="job")
    leader.wait_for(held=False, reason="WrongRecipe")
    contender.release()
    if theirs == "InterProcessSemaphoreV2":
        site.zk.delete(rivals.path, recursive=True)
    leader.wait_held()


def test_a_semaphore_that_is_made_again_as_a_mutex_is_not_kept_out_by_its_own_directories(site, rivals):
    rivals.define("InterProcessSemaphoreV2")
    rivals.sidecar.hold("job").release()
    assert site.retire().returncode == 0
    rivals.define("InterProcessMutex")
    site.sidecar("leader", lock="job").wait_held()


def test_kazoo_s_plain_lock_ignores_readers(site, rivals):
    rivals.define("KazooReadWriteLock")
    rivals.sidecar.hold({"name": "job", "access": "read"})
    assert site.zk.Lock(rivals.path).acquire(timeout=30)


def test_a_curator_semaphore_that_assumes_more_permits_takes_them(rivals):
    rivals.define("InterProcessSemaphoreV2", permits=1)
    rivals.sidecar.hold("job")
    assert rivals.curator.recipe("semaphore", rivals.path, 2).acquire().result(30)
