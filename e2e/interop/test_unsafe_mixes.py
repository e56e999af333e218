"""The mixes that docs/interop.md warns of do give two holders. If one of these fails, that page can say less."""

import pytest

from harness import wait_until


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("InterProcessMutex", "KazooLock"),
        ("KazooLock", "InterProcessMutex"),
        ("InterProcessMutex", "LeaderLatch"),
        ("InterProcessMutex", "InterProcessReadWriteLock"),
        ("InterProcessMutex", "InterProcessSemaphoreV2"),
    ],
)
def test_a_holder_of_another_recipe_is_only_a_stray(rivals, ours, theirs):
    rivals.define(ours)
    rivals.recipe, rivals.options = theirs, {"permits": 1}
    contender = rivals.start_theirs()
    wait_until(contender.holds)
    rivals.sidecar.hold("job", timeout="0s")
    assert rivals.sidecar.queue("job")["strays"]


def test_kazoo_s_plain_lock_ignores_readers(site, rivals):
    rivals.define("KazooReadWriteLock")
    rivals.sidecar.hold({"name": "job", "access": "read"})
    assert site.zk.Lock(rivals.path).acquire(timeout=30)


def test_a_curator_semaphore_that_assumes_more_permits_takes_them(rivals):
    rivals.define("InterProcessSemaphoreV2", permits=1)
    rivals.sidecar.hold("job")
    assert rivals.curator.recipe("semaphore", rivals.path, 2).acquire().result(30)
