"""The client for threads, and for the greenlets of gevent and eventlet."""

from __future__ import annotations

import functools
import math
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeVar

from zklock._client import Acquire, BaseClient, SingleUse
from zklock._grant import BaseGrant, GrantState
from zklock._request import Access, Lock
from zklock._sidecar import socket_path
from zklock._steps import Steps
from zklock._system import wait_for

T = TypeVar("T")


class _Signal(threading.Event):
    """An event that asks `is_due` at each reading, so it is right even if no other thread has had a turn."""

    def __init__(self, state: GrantState, is_due: Callable[[], bool]) -> None:
        super().__init__()
        self._state = state
        self._is_due = is_due

    def is_set(self) -> bool:
        return self._is_due() or super().is_set()

    def wait(self, timeout: float | None = None) -> bool:
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while not self.is_set():
            left = deadline - time.monotonic()
            if left <= 0:
                return False
            super().wait(min(left, self._state.seconds_to_next_look()))
        return True


class Grant(BaseGrant):
    """A granted lock. Nothing interrupts the block, so the work must watch `ended`.

    Attributes:
        ended: Set when the work must stop at once. `reason` says why.
        stopping: Set when a planned stop begins and the work should finish up, and at the latest with `ended`.
    """

    def __init__(self, state: GrantState) -> None:
        super().__init__(state)
        self.ended: threading.Event = _Signal(state, state.has_ended)
        self.stopping: threading.Event = _Signal(state, state.is_stopping)
        state.on_change = self._wake_waiters

    def _wake_waiters(self) -> None:
        self.stopping.set()
        if self._state.end_cause is not None:
            self.ended.set()


class _Manager(SingleUse):
    # Not a generator: the garbage collector would finish one, and so hand back a lock that is in use.

    def __enter__(self) -> Grant:
        self._state = _run(self._begin())
        return Grant(self._state)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        lost = self._state.finish()
        _run(self._state.hand_back())
        if lost is not None and kind is None:
            raise lost


class Client(BaseClient["AbstractContextManager[Grant, None]"]):
    """A client of one sidecar. Threads may share it, and a forked child may go on using it.

    Leaving a block raises `Lost` if the grant had ended, unless the block raised an error of its own.
    """

    def _manager(self, acquire: Acquire) -> _Manager:
        return _Manager(acquire)


def _run(steps: Steps[T]) -> T:
    try:
        while True:
            wait = next(steps)
            if wait.sock is None:
                time.sleep(wait.seconds)
            else:
                wait_for(wait.sock.fileno(), wait.seconds, wait.writing)
    except StopIteration as stop:
        result: T = stop.value
        return result
    finally:
        steps.close()


_shared_client = functools.lru_cache(maxsize=1)(Client)


def hold(
    *locks: str | Lock,
    key: str | None = None,
    access: Access = "write",
    timeout: float | None = None,
    grace: float | None = None,
    data: object = None,
    owner: str | None = None,
) -> AbstractContextManager[Grant, None]:
    """`Client.hold`, on the socket that ZKLOCK_SOCKET names."""
    client = _shared_client(socket_path())
    return client.hold(*locks, key=key, access=access, timeout=timeout, grace=grace, data=data, owner=owner)


def lead(*, timeout: float | None = None, grace: float | None = None) -> AbstractContextManager[Grant, None]:
    """`Client.lead`, on the socket that ZKLOCK_SOCKET names."""
    return _shared_client(socket_path()).lead(timeout=timeout, grace=grace)
