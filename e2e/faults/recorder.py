"""The application beside a sidecar: it collects promises by stream and by poll, and records them on the boot clock."""

import contextlib
import http.client
import math
import threading
from dataclasses import dataclass

from faults.checker import Grant, History, Promise
from harness import Client, Response, Stream, boot_time, in_background
from harness.http import Json

POLL_SECONDS = 0.25


def now() -> int:
    return int(boot_time() * 1000)


@dataclass
class _Subscription:
    stream: Stream
    # When the application closed it, which hands its promises back. A stream that the sidecar ends hands back nothing.
    handed_back: int | None = None


class Recorder:
    """Follows the declared lock, or with a `key`, keeps asking for a hold on it.

    Unless `obliging`, it hands nothing back, so that the sidecar must sit out every promise, and the whole `grace`
    if it asks for one.
    """

    def __init__(
        self,
        client: Client,
        who: str,
        lock: str,
        *,
        reads: bool = False,
        key: str | None = None,
        grace: str | None = None,
    ) -> None:
        self.client, self.who, self.lock, self.reads, self.key = client, who, lock, reads, key
        self.grace = grace
        self.obliging = False
        self.polls: list[Response] = []
        self._subscriptions: list[_Subscription] = []
        self._guard = threading.RLock()
        self._stopping = threading.Event()
        self._running = in_background(self._run)

    def _run(self) -> None:
        while not self._stopping.is_set():
            # The sidecar may be dead, and back later.
            with contextlib.suppress(OSError, http.client.HTTPException):
                self._subscribe()
                if self.key is None:
                    self.polls.append(self.client.get(f"/v1/locks/{self.lock}"))
            self._stopping.wait(POLL_SECONDS)

    def _subscribe(self) -> None:
        with self._guard:
            if self.obliging and self.latest().get("state") == "releasing":
                self.hand_back()
            if self._subscriptions and not self._subscriptions[-1].stream.ended():
                return
            if self.key is None:
                query = f"?grace={self.grace}" if self.grace else ""
                stream = self.client.stream(f"/v1/locks/{self.lock}/watch{query}")
            else:
                request: Json = {"locks": [{"name": self.lock, "key": self.key}]}
                if self.grace:
                    request["grace"] = self.grace
                stream = self.client.stream("/v1/holds", request)
            self._subscriptions.append(_Subscription(stream))

    def hand_back(self) -> None:
        with self._guard:
            subscription = self._subscriptions[-1]
            if not subscription.stream.ended():
                subscription.handed_back = now()
                subscription.stream.close()

    def latest(self) -> Json:
        """The last event of the stream that is open now."""
        stream = self._subscriptions[-1].stream if self._subscriptions else None
        return stream.events[-1] if stream and stream.events and not stream.ended() else {}

    def events(self) -> list[Json]:
        return [event for subscription in list(self._subscriptions) for event in subscription.stream.events]

    def token(self) -> int | None:
        """The token under which the application may work at this moment."""
        event = self.latest()
        return self._grant(event).token if event.get("held") and event["validUntilBootMs"] > now() else None

    def stop(self) -> None:
        """Call it once the sidecar is dead."""
        self._stopping.set()
        self._running.result()

    def add_to(self, history: History) -> None:
        for poll in list(self.polls):
            if (body := poll.expect(200))["held"]:
                # The longer of the two readings that an answer allows.
                end = max(body["validUntilBootMs"], int(poll.sent * 1000) + body["validForMs"])
                history.promises.append(Promise(self._grant(body), _made_at(body, poll.received), end))
        for subscription in list(self._subscriptions):
            grant = None
            for arrival, event in zip(subscription.stream.arrivals, subscription.stream.events, strict=False):
                if event["held"]:
                    grant, start = self._grant(event), _made_at(event, arrival)
                    end = min(event["validUntilBootMs"], subscription.handed_back or event["validUntilBootMs"])
                    history.promises.append(Promise(grant, start, max(start, end)))
                elif grant:
                    history.losses.setdefault(grant, math.ceil(arrival * 1000))

    def _grant(self, body: Json) -> Grant:
        return Grant(self.who, int(body["locks"][0]["token"] if self.key else body["token"]), self.reads)


def _made_at(body: Json, received: float) -> int:
    """A promise runs from when the sidecar worked it out, which a slow reader must not make later."""
    return min(int(body["validUntilBootMs"] - body["validForMs"]), int(received * 1000))
