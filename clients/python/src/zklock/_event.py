"""An event of a hold's stream or of a watch, and when its promise must be given up. Times are in milliseconds."""

import time
from typing import Any, NamedTuple, Self

# The least time that the work is left to stop in, as for `zklock run`.
_LEAST_MARGIN_MS = 100


def boot_ms() -> float:
    """Now, on the clock of `validUntilBootMs`."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) * 1000


class Event(NamedTuple):
    held: bool
    releasing: bool
    valid_for_ms: int
    valid_until_ms: int
    tokens: tuple[int, ...]
    hold_id: str | None
    reason: str
    message: str

    @classmethod
    def parse(cls, body: Any) -> Self:
        """Raises ValueError for what no sidecar would send."""
        try:
            held = body["held"] is True
            return cls(
                held=held,
                releasing=body["state"] == "releasing",
                valid_for_ms=int(body["validForMs"]),
                valid_until_ms=int(body["validUntilBootMs"]),
                tokens=tuple(int(lock["token"]) for lock in body.get("locks") or [body]) if held else (),
                hold_id=body.get("id"),
                reason=body.get("reason") or "NotHeld",
                message=body.get("message") or "the lock is not held",
            )
        except (KeyError, OverflowError, TypeError) as error:
            raise ValueError(f"an event has a missing or bad field: {error}") from error

    @property
    def made_at(self) -> int:
        """When the promise was made, by the sidecar's clock."""
        return self.valid_until_ms - self.valid_for_ms

    def stop_at(self, now: float) -> float:
        """When a fifth of the promise is left. A healthy lease is renewed well before that."""
        # The first bound holds however late the event is read. The second holds if the sidecar's clock is ahead.
        end = min(self.valid_until_ms, now + self.valid_for_ms)
        return end - max(self.valid_for_ms / 5, _LEAST_MARGIN_MS)
