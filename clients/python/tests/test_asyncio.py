"""Whose cancellation it is, and what becomes of it."""

import asyncio
import functools
import time

import pytest
import zklock.aio
from zklock.testing import FakeSidecar

from conftest import PATIENCE


def in_a_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(test(**fixtures))

    return run


@pytest.fixture
def fake():
    return FakeSidecar()


@in_a_loop
async def test_a_loss_cancels_the_task_and_leaves_it_uncancelled(fake):
    given = fake.grant("orders")
    with pytest.raises(zklock.Lost, match="LeaseLapsed") as caught:
        async with fake.aio_client().hold("orders") as grant:
            given.take_away()
            await asyncio.sleep(PATIENCE)
    assert isinstance(caught.value.__cause__, asyncio.CancelledError)
    assert grant.ended.is_set() and grant.stopping.is_set() and given.handed_back.is_set()
    assert asyncio.current_task().cancelling() == 0


@in_a_loop
async def test_a_loss_with_no_await_left_cancels_nothing_after_the_block(fake):
    given = fake.grant("orders")
    with pytest.raises(zklock.Lost):
        async with fake.aio_client().hold("orders"):
            given.take_away()
    await asyncio.sleep(0.01)
    assert asyncio.current_task().cancelling() == 0


@in_a_loop
async def test_swallowing_the_cancellation_does_not_hide_the_loss(fake):
    given = fake.grant("orders")
    with pytest.raises(zklock.Lost):
        async with fake.aio_client().hold("orders"):
            given.take_away()
            with pytest.raises(asyncio.CancelledError):
                await asyncio.sleep(PATIENCE)


@pytest.mark.parametrize("also_lost", [False, True])
@in_a_loop
async def test_the_callers_own_cancellation_passes_through(fake, also_lost):
    given = fake.grant("orders")
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0), fake.aio_client().hold("orders"):
            if also_lost:
                given.take_away()
            await asyncio.sleep(PATIENCE)
    assert given.handed_back.is_set()


@pytest.mark.parametrize("lost", [["outer"], ["inner"], ["outer", "inner"]])
@in_a_loop
async def test_nested_holds_raise_the_outermost_loss(fake, lost):
    given = {name: fake.grant(name) for name in ("outer", "inner")}
    client = fake.aio_client()
    with pytest.raises(zklock.Lost) as caught:
        async with client.hold("outer"), client.hold("inner"):
            for name in lost:
                given[name].take_away(name)
            await asyncio.sleep(PATIENCE)
    assert caught.value.reason == lost[0]
    assert asyncio.current_task().cancelling() == 0


@in_a_loop
async def test_a_task_group_ends_before_the_lock_is_handed_back(fake):
    given = fake.grant_lead()
    held_while_cleaning_up = []

    async def helper():
        given.take_away()
        try:
            await asyncio.sleep(PATIENCE)
        finally:
            await asyncio.sleep(0.01)
            held_while_cleaning_up.append(not given.handed_back.is_set())

    with pytest.raises(zklock.Lost):
        async with fake.aio_client().lead(), asyncio.TaskGroup() as group:
            group.create_task(helper())
    assert held_while_cleaning_up == [True]


@in_a_loop
async def test_a_planned_stop_with_a_grace_cancels_nothing(fake):
    given = fake.grant_lead()
    async with fake.aio_client().lead(grace=30) as grant:
        given.begin_stop()
        await grant.stopping.wait()
        await asyncio.sleep(0.01)
        assert not grant.ended.is_set()


@in_a_loop
async def test_a_cancellation_during_the_hand_back_still_closes_the_stream(sidecar):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as limit, zklock.aio.Client(sidecar.path).hold("orders"):
            limit.reschedule(0)
    assert sidecar.stream().closed.wait(PATIENCE)


@in_a_loop
async def test_a_signal_is_right_while_the_loop_is_held_up(sidecar, no_watcher):
    with pytest.raises(zklock.Lost, match="PromiseExpired"):
        async with zklock.aio.Client(sidecar.path).hold("orders") as grant:
            assert not grant.ended.is_set() and not grant.stopping.is_set()
            sidecar.stream().promise(1000, made_ms_ago=900)
            assert grant.ended.is_set() and grant.stopping.is_set() and await grant.ended.wait()


@in_a_loop
async def test_a_task_that_falls_due_in_a_stall_is_cancelled_before_it_runs(sidecar, no_watcher):
    with pytest.raises(zklock.Lost, match="PromiseExpired"):
        async with zklock.aio.Client(sidecar.path).hold("orders"):
            sidecar.stream().promise(500)
            asyncio.get_running_loop().call_soon(time.sleep, 0.5)
            await asyncio.sleep(0.1)
            pytest.fail("the work went on")
