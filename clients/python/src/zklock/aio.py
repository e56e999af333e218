"""The client for asyncio.

    async with zklock.aio.hold("orders", key="42", timeout=10) as grant:
        await work(grant.token)

When the grant ends the task is cancelled, and leaving the block turns that cancellation into `zklock.Lost`, as
`asyncio.timeout` turns its own into TimeoutError.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Literal, TypeVar

from zklock._client import Acquire, BaseClient, SingleUse
from zklock._grant import BaseGrant, GrantState
from zklock._request import Access, Lock
from zklock._sidecar import socket_path
from zklock._steps import Steps, Wait

__all__ = ["Client", "Grant", "hold", "lead"]

T = TypeVar("T")


class _Signal(asyncio.Event):
    """An event that asks `is_due` at each reading, so it is right even if the loop has been held up."""

    def __init__(self, is_due: Callable[[], bool]) -> None:
        super().__init__()
        self._is_due = is_due

    def is_set(self) -> bool:
        return self._is_due() or super().is_set()

    async def wait(self) -> Literal[True]:
        return self.is_set() or await super().wait()


class Grant(BaseGrant):
    """A granted lock.

    Attributes:
        ended: Set when the work must stop at once, which also cancels the task. `reason` says why.
        stopping: Set when a planned stop begins and the work should finish up, and at the latest with `ended`.
    """

    def __init__(self, state: GrantState) -> None:
        super().__init__(state)
        self.ended: asyncio.Event = _Signal(state.has_ended)
        self.stopping: asyncio.Event = _Signal(state.is_stopping)


class _Manager(SingleUse):
    async def __aenter__(self) -> Grant:
        task = asyncio.current_task()
        if task is None:
            raise RuntimeError("hold() and lead() cancel their task when the grant ends, so use them inside one")
        self._state = await _run(self._begin())
        self._grant = Grant(self._state)
        self._task = task
        self._earlier_cancellations = task.cancelling()
        self._working = True
        self._cancelled_task = False
        self._loop_thread = threading.get_ident()
        self._state.on_change = self._schedule_signals
        self._timer = task.get_loop().call_soon(self._look)
        return self._grant

    async def __aexit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        self._working = False
        self._timer.cancel()
        self._state.on_change = lambda: None
        lost = self._state.finish()
        self._signal()
        only_we_cancelled = self._cancelled_task and self._task.uncancel() <= self._earlier_cancellations
        await _run(self._state.hand_back())
        if lost is not None and (kind is None or (only_we_cancelled and issubclass(kind, asyncio.CancelledError))):
            raise lost from error

    def _look(self) -> None:
        """The loop has its own timer, so it cancels the task before it runs what fell due in the same stall."""
        self._signal()
        if not self._cancelled_task:
            self._timer = self._task.get_loop().call_later(self._state.seconds_to_next_look(), self._look)

    def _schedule_signals(self) -> None:
        loop = self._task.get_loop()
        # The thread-safe call gives up the interpreter's lock, which would hold the loop up beside busy threads.
        call_soon = loop.call_soon if threading.get_ident() == self._loop_thread else loop.call_soon_threadsafe
        with contextlib.suppress(RuntimeError):  # The loop is closed.
            call_soon(self._signal)

    def _signal(self) -> None:
        ended = self._state.has_ended()
        if ended or self._state.stop_reason is not None:
            self._grant.stopping.set()
        if ended:
            self._grant.ended.set()
            if self._working and not self._cancelled_task:
                self._cancelled_task = True
                self._task.cancel(f"the zklock grant ended: {self._grant.reason}")


class Client(BaseClient["AbstractAsyncContextManager[Grant, None]"]):
    """A client of one sidecar. Tasks and event loops may share it, and a forked child may go on using it."""

    def _manager(self, acquire: Acquire) -> _Manager:
        return _Manager(acquire)


async def _run(steps: Steps[T]) -> T:
    try:
        while True:
            await _wait(next(steps))
    except StopIteration as stop:
        result: T = stop.value
        return result
    finally:
        steps.close()


async def _wait(wait: Wait) -> None:
    if wait.sock is None:
        await asyncio.sleep(wait.seconds)
        return
    loop = asyncio.get_running_loop()
    watch, unwatch = (loop.add_writer, loop.remove_writer) if wait.writing else (loop.add_reader, loop.remove_reader)
    woken = loop.create_future()

    def wake() -> None:
        if not woken.done():
            woken.set_result(None)

    descriptor = wait.sock.fileno()
    watch(descriptor, wake)
    timer = loop.call_later(wait.seconds, wake)
    try:
        await woken
    finally:
        timer.cancel()
        unwatch(descriptor)


_shared_client = functools.lru_cache(maxsize=1)(Client)


def hold(
    *locks: str | Lock,
    key: str | None = None,
    access: Access = "write",
    timeout: float | None = None,
    grace: float | None = None,
    data: object = None,
    owner: str | None = None,
) -> AbstractAsyncContextManager[Grant, None]:
    """`Client.hold`, on the socket that ZKLOCK_SOCKET names."""
    client = _shared_client(socket_path())
    return client.hold(*locks, key=key, access=access, timeout=timeout, grace=grace, data=data, owner=owner)


def lead(*, timeout: float | None = None, grace: float | None = None) -> AbstractAsyncContextManager[Grant, None]:
    """`Client.lead`, on the socket that ZKLOCK_SOCKET names."""
    return _shared_client(socket_path()).lead(timeout=timeout, grace=grace)
