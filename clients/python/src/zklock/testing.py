"""A stand-in for the sidecar, for an application's unit tests. It needs no socket, and runs on any system."""

import itertools
import math
import threading
import time
from collections.abc import Iterable

from zklock import _blocking, aio
from zklock._errors import Timeout
from zklock._grant import GrantState
from zklock._request import Lock, Request, locks_of
from zklock._steps import Steps, Wait

__all__ = ["FakeGrant", "FakeSidecar"]

_POLL_SECONDS = 0.005


class FakeGrant:
    """A test's side of one grant.

    Attributes:
        tokens: The token of each lock, in the order in which the test listed them.
        taken: Set once a call has been given this grant.
        handed_back: Set once that call has left its block.
    """

    def __init__(self, tokens: tuple[int, ...], locks: tuple[Lock, ...]) -> None:
        self.tokens = tokens
        self.taken = threading.Event()
        self.handed_back = threading.Event()
        self._names = _names(locks)
        self._state: _State | None = None

    @property
    def token(self) -> int:
        return self.tokens[0]

    def begin_stop(self, reason: str = "SteppedDown") -> None:
        """Begins a planned stop. A call that asked for a grace keeps it until `take_away`. Any other ends at once."""
        state = self._taken_state()
        with state.changing():
            if state.has_grace:
                state.begin_stop(reason)
            else:
                state.end(reason, "the test began a planned stop, and the call asked for no grace")

    def take_away(self, reason: str = "LeaseLapsed") -> None:
        """Ends the grant."""
        state = self._taken_state()
        with state.changing():
            state.end(reason, "the test took the lock away")

    def _taken_state(self) -> "_State":
        if self._state is None:
            raise RuntimeError("no call has taken this grant yet: wait for its `taken` event first")
        return self._state

    def _take(self, request: Request) -> "_State":
        tokens = tuple(self.tokens[self._names.index(name)] for name in _names(request.locks)) or self.tokens
        self._state = _State(tokens, bool(request.grace), self.handed_back)
        self.taken.set()
        return self._state


class FakeSidecar:
    """Its clients' calls wait until the test grants their locks, or until their timeout. Tokens rise from 1."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._offers: list[FakeGrant] = []
        self._tokens = itertools.count(1)

    def client(self) -> _blocking.Client:
        return _Client(self)

    def aio_client(self) -> aio.Client:
        return _AioClient(self)

    def grant(self, *locks: str | Lock, key: str | None = None) -> FakeGrant:
        """Grants one `hold` of exactly these locks, in any order and with any access: one that waits, or the next."""
        return self._offer(locks_of(locks, key, "write"))

    def grant_lead(self) -> FakeGrant:
        """Grants one `lead`: one that waits, or the next."""
        return self._offer(())

    def _offer(self, locks: tuple[Lock, ...]) -> FakeGrant:
        with self._lock:
            offer = FakeGrant(tuple(itertools.islice(self._tokens, len(locks) or 1)), locks)
            self._offers.append(offer)
        return offer

    def _acquire(self, request: Request) -> Steps[GrantState]:
        deadline = math.inf if request.timeout is None else time.monotonic() + request.timeout
        wanted = set(_names(request.locks))
        while True:
            with self._lock:
                for offer in self._offers:
                    if set(offer._names) == wanted:
                        self._offers.remove(offer)
                        return offer._take(request)
            if time.monotonic() >= deadline:
                raise Timeout("Queued", "the test has not granted this lock: call grant() or grant_lead() on the fake")
            yield Wait(_POLL_SECONDS)


def _names(locks: Iterable[Lock]) -> list[tuple[str, str | None]]:
    return [(lock.name, lock.key) for lock in locks]


class _State(GrantState):
    def __init__(self, tokens: tuple[int, ...], has_grace: bool, handed_back: threading.Event) -> None:
        super().__init__(tokens)
        self.has_grace = has_grace
        self._handed_back = handed_back

    def refresh(self) -> None:
        """A fake promise lasts until the test ends it."""

    def hand_back(self) -> Steps[None]:
        self._handed_back.set()
        yield from ()


class _Client(_blocking.Client):
    def __init__(self, fake: FakeSidecar) -> None:
        super().__init__()
        self._fake = fake

    def _acquire(self, request: Request) -> Steps[GrantState]:
        return self._fake._acquire(request)


class _AioClient(aio.Client):
    def __init__(self, fake: FakeSidecar) -> None:
        super().__init__()
        self._fake = fake

    def _acquire(self, request: Request) -> Steps[GrantState]:
        return self._fake._acquire(request)
