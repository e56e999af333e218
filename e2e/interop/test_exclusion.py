"""Our holders and those of the real Curator and Kazoo exclude each other, in the order of coming."""

import time

import pytest

from harness import in_background, stays, wait_until
from harness.checks import A_WHILE, join, line, line_up, problem
from interop.rivals import READ_WRITE, RECIPES

every_recipe = pytest.mark.parametrize("recipe", RECIPES)


def holding(contenders):
    return [index for index, contender in enumerate(contenders) if contender.holds()]


def take_turns(contenders, *turns):
    """Each turn is the places of those that must hold together, while nobody after them has been granted."""
    for turn in turns:
        so_far = list(range(turn[-1] + 1))
        wait_until(lambda: holding(contenders) == so_far, f"{turn} to hold")  # noqa: B023
        for index in turn:
            stays(lambda: holding(contenders) == so_far, A_WHILE / 2, f"only {turn} to hold")  # noqa: B023
            contenders[index].release()


@every_recipe
def test_ours_and_theirs_take_turns_in_the_order_of_coming(rivals, recipe):
    rivals.define(recipe)
    joins = (rivals.theirs, rivals.ours, rivals.theirs, rivals.theirs, rivals.ours, rivals.ours, rivals.theirs)
    take_turns([join_queue() for join_queue in joins], *([place] for place in range(len(joins))))


@every_recipe
def test_a_declared_holder_keeps_theirs_out_until_it_steps_down(site, rivals, recipe):
    rivals.define(recipe)
    (a,) = line_up(site, "a")
    token, theirs = a.wait_held(), rivals.theirs()
    stays(lambda: not theirs.holds(), A_WHILE)
    a.step_down()
    wait_until(theirs.holds)
    a.wait_for(state="waiting", reason="Queued")
    theirs.release()
    assert a.wait_held() > token


@every_recipe
def test_a_foreign_holder_is_shown_in_the_queue_and_in_a_refusal(rivals, recipe):
    rivals.define(recipe)
    wait_until(rivals.theirs().holds)
    (blocker,) = problem(rivals.sidecar.acquire("job", timeout="0s"), 409)["holders"]
    rivals.ours()
    queue = rivals.sidecar.queue("job")
    (holder,), (waiter,) = queue["holders"], queue["waiters"]
    assert (holder["name"], holder["token"]) == (blocker["name"], blocker["token"])
    assert (holder["foreign"], waiter["foreign"], waiter["name"]) == (True, False, "ours")
    rivals.sidecar.post("/v1/locks/job/verify", {"token": holder["token"]}).expect(200)
    # The other recipes have no id, and leave their host's address in the node.
    assert holder["name"] == "theirs" or (recipe.startswith("InterProcess") and holder["name"])


@every_recipe
def test_when_one_of_ours_gives_up_the_foreign_waiter_behind_it_keeps_its_place(rivals, recipe):
    rivals.define(recipe)
    first, quitter, last = rivals.theirs(), rivals.ours(), rivals.theirs()
    quitter.release()
    wait_until(lambda: "ours" not in line(rivals.sidecar)[1])
    take_turns([first, last], [0], [1])


@every_recipe
def test_a_mixed_crowd_loses_no_update(rivals, recipe):
    rivals.define(recipe)
    count = 0

    def add_one():
        nonlocal count
        before = count
        time.sleep(0.005)  # Leaves room for a second holder to do harm.
        count = before + 1

    def ours():
        for _ in range(8):
            hold = rivals.sidecar.hold("job")
            add_one()
            hold.release()

    def theirs():
        for _ in range(8):
            contender = rivals.start_theirs()
            wait_until(contender.holds, interval=0.01)
            add_one()
            contender.release()

    take_turns([rivals.theirs()], [0])
    for caller in [in_background(call) for call in (ours, theirs) * 3]:
        caller.result()
    assert count == 6 * 8


@pytest.mark.parametrize("recipe", READ_WRITE)
def test_readers_of_both_sides_share_between_writers_of_both_sides(rivals, recipe):
    rivals.define(recipe)
    ours, theirs = rivals.ours, rivals.theirs
    queue = [ours("read"), theirs("read"), ours(), theirs("read"), ours("read"), theirs(), ours("read")]
    take_turns(queue, [0, 1], [2], [3, 4], [5], [6])


@pytest.mark.parametrize("recipe", READ_WRITE)
@pytest.mark.parametrize("reader_first", [True, False])
def test_our_downgrade_admits_their_reader_only_if_no_writer_is_before_it(rivals, recipe, reader_first):
    rivals.define(recipe)
    hold = rivals.sidecar.hold("job")
    waiters = [rivals.theirs(access) for access in (("read", "write") if reader_first else ("write", "read"))]
    hold.downgrade().expect(200)
    if reader_first:
        take_turns(waiters, [0])
    stays(lambda: holding(waiters) == ([0] if reader_first else []), A_WHILE)
    hold.release()
    wait_until(waiters[1 if reader_first else 0].holds)


@pytest.mark.parametrize("reader_first", [True, False])
def test_curator_s_downgrade_keeps_our_writer_out(rivals, reader_first):
    rivals.define("InterProcessReadWriteLock")
    lock = rivals.curator.recipe("read-write", rivals.path)
    assert lock.acquire("write").result(30)
    readers = [rivals.ours("read")] if reader_first else []
    writer = rivals.ours()
    assert lock.acquire("read").result(30)
    stays(lambda: not holding(readers), A_WHILE)
    lock.release("write")
    for reader in readers:
        take_turns([reader], [0])
    stays(lambda: not writer.holds(), A_WHILE)
    lock.release("read")
    wait_until(writer.holds)


def test_both_sides_draw_on_one_semaphore_s_permits(rivals):
    rivals.define("InterProcessSemaphoreV2", permits=3)
    ours, theirs = rivals.ours, rivals.theirs
    queue = [theirs(), ours(), theirs(), ours(), theirs(), ours()]
    wait_until(lambda: holding(queue) == [0, 1, 2])
    assert [len(names) for names in line(rivals.sidecar)] == [3, 3]
    for leaver, admitted in ((2, 3), (1, 4), (0, 5)):
        stays(lambda: len(holding(queue)) == admitted, A_WHILE)  # noqa: B023
        queue[leaver].release()
        wait_until(queue[admitted].holds)


def test_an_exclusive_kazoo_lock_waits_for_kazoo_s_readers_too(site, rivals):
    rivals.define("KazooLock")
    with site.zk.ReadLock(rivals.path):
        problem(rivals.sidecar.acquire("job", timeout="0s"), 409)
    rivals.sidecar.hold("job", timeout="0s")


def test_two_locks_on_one_path_exclude_each_other(site, rivals):
    rivals.define("InterProcessMutex")
    site.define("alias", path=rivals.path, recipe="curator")
    rivals.sidecar.hold("job")
    problem(rivals.sidecar.acquire("alias", timeout="0s"), 409)


def test_keys_of_a_shared_lock_stay_off_the_shared_path(site, rivals):
    rivals.define("KazooLock")
    join(rivals.sidecar, {"name": "job", "key": "lock-0"}).next(held=True)
    assert site.children(rivals.path) == []
