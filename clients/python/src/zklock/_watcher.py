"""The one thread that reads every grant's stream as its events arrive. Under gevent or eventlet it is a greenlet.

It makes a signal prompt, and keeps a stream from filling up while the work does not look. No signal depends on it to
be right, since whoever reads one refreshes the grant first.
"""

import _thread
import os
from typing import ClassVar

from zklock._event import boot_ms
from zklock._grant import GrantState
from zklock._system import Mutex, unpatched_select, wait_for

# A sleep does not count time in which the machine is suspended, so the boot clock is read at least this often.
_TICK_MS = 200
# The thread outlasts its last grant by this much, so that holds which follow each other share it.
_LINGER_MS = 5000


class Watcher:
    """One life of the thread."""

    _current: ClassVar["Watcher | None"] = None
    _mutex: ClassVar = Mutex()  # for `_current`, which must not end between being chosen and being given a grant

    def __init__(self) -> None:
        self._epoll = unpatched_select().epoll()
        # These references also keep the garbage collector from closing the stream of a grant that is in use.
        self._grants: dict[int, GrantState] = {}
        self._last_used = 0.0

    @classmethod
    def watch(cls, descriptor: int, grant: GrantState) -> "Watcher":
        """Refreshes `grant` whenever more arrives on `descriptor`. Call `forget` before closing that."""
        with cls._mutex:
            watcher = cls._current
            if watcher is None:
                watcher = cls()
                # Under gevent, a `threading.Thread` that ends in a forked child prints a traceback.
                _thread.start_new_thread(watcher._run, ())
                cls._current = watcher
            watcher._grants[descriptor] = grant
        try:
            # Only arrivals are reported, so a stream that is no longer read need not be taken out.
            watcher._epoll.register(descriptor, unpatched_select().EPOLLIN | unpatched_select().EPOLLET)
        except BaseException:
            watcher.forget(descriptor)
            raise
        return watcher

    def forget(self, descriptor: int) -> None:
        self._last_used = boot_ms()
        self._grants.pop(descriptor, None)

    def _run(self) -> None:
        with self._mutex:  # until `watch` has made this one current
            next_tick = 0.0
        # A greenlet lives on in a forked child, where it must leave the parent's epoll alone.
        while Watcher._current is self:
            for descriptor, _ in self._epoll.poll(0):
                if grant := self._grants.get(descriptor):
                    grant.refresh()
            if (now := boot_ms()) >= next_tick:
                next_tick = now + _TICK_MS
                for grant in self._grants.copy().values():
                    if grant.stop_at <= now:
                        grant.refresh()
                with self._mutex:
                    if not self._grants and now >= self._last_used + _LINGER_MS:
                        Watcher._current = None
                        break
            wait_for(self._epoll.fileno(), max(0, next_tick - boot_ms()) / 1000)
        self._epoll.close()

    @classmethod
    def _start_afresh(cls) -> None:
        cls._current = None
        cls._mutex = Mutex()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Watcher._start_afresh)
