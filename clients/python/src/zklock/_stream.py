"""A grant that a sidecar's stream keeps renewing."""

import math
from collections.abc import Callable

from zklock._errors import Lost
from zklock._event import Event, boot_ms
from zklock._grant import GrantState
from zklock._http import Connection
from zklock._steps import Steps, Wait
from zklock._watcher import Watcher

# The event that tells of a stop may be made this long after the sidecar began to count the grace.
_GRACE_DOUBT_MS = 1000


class StreamedGrant(GrantState):
    """`release` tells the sidecar that the work is over.

    A hold always needs that. The declared lock needs it only if no stop has begun, since a later step-down could hit
    the pod's next grant.
    """

    def __init__(
        self, connection: Connection, first: Event, grace: float | None, release: Callable[[], Steps[None]]
    ) -> None:
        super().__init__(first.tokens)
        self._connection = connection
        self._descriptor = connection.sock.fileno()
        self._is_hold = first.hold_id is not None
        self._release = release
        self._was_lost = False
        self._reading = False
        self._promise_ends = 0
        # A hold that joins its owner's grace does not know how much of it is left.
        self._grace_ms = 0 if first.releasing else (grace or 0) * 1000
        self._grace_ends = math.inf
        self._handle(first)
        self._watcher = Watcher.watch(self._descriptor, self)

    def refresh(self) -> None:
        """Reads the stream and then the clock. In that order, a renewal that lay unread still counts."""
        if self.end_cause is not None:
            return
        if self._connection.inherited:
            # With no lock and no callback, since a thread that the child does not have may have been inside either.
            self.end("Forked", "a grant stays with the process that took it: take the lock in the child")
            return
        with self.changing():
            # A signal handler or a finalizer may have interrupted a read on this very thread.
            if self.end_cause is None and not self._reading:
                self._read()
            if boot_ms() >= self.stop_at:
                self.end(
                    "PromiseExpired",
                    "the promise was not renewed in time. The grace is over, or the sidecar or ZooKeeper has stalled: "
                    "ask for the lock again",
                )

    def _read(self) -> None:
        try:
            self._reading = True
            self._connection.read_available()
            for body in self._connection.response.take_events():
                self._handle(Event.parse(body))
        except (ValueError, RecursionError) as error:
            self.end("SidecarGone", f"the stream is not a zklock sidecar's: {error}")
        finally:
            self._reading = False
        if self._connection.hung_up or self._connection.response.complete:
            self.end("SidecarGone", "the sidecar's stream broke, so nothing renews the promise: ask for the lock again")

    def _handle(self, event: Event) -> None:
        if not event.held:
            self.end(event.reason, event.message)
        elif event.tokens != self.tokens:
            self.end("StaleToken", "the lock was lost and then granted anew: ask for it again, for the new token")
        else:
            if event.releasing:
                self._grace_ends = min(self._grace_ends, event.made_at + self._grace_ms - _GRACE_DOUBT_MS)
                self.begin_stop(event.reason)
            self._reschedule(event)

    def _reschedule(self, event: Event) -> None:
        """An end that is promised again has a smaller fifth left, and so puts the stop off.

        That is right while a lease runs down to a lowered timeout, since renewals follow. None follows a grace's end,
        so there the work keeps its margin.
        """
        end, stop_at = event.valid_until_ms, event.stop_at(boot_ms())
        may_postpone = end > self._promise_ends or (end == self._promise_ends and end < self._grace_ends)
        self.stop_at = stop_at if may_postpone else min(self.stop_at, stop_at)
        self._promise_ends = end

    def finish(self) -> Lost | None:
        self.refresh()
        if self._connection.inherited:
            return self.loss()
        lost = super().finish()
        self._was_lost = lost is not None
        self._watcher.forget(self._descriptor)
        return lost

    def hand_back(self) -> Steps[None]:
        try:
            if self._was_lost:
                yield Wait(0)  # Grants are often lost together, and the other tasks must hear of it first.
            is_stopping = self._was_lost or self.stop_reason is not None
            if (self._is_hold or not is_stopping) and not self._connection.inherited:
                yield from self._release()
        finally:
            self._connection.close()
