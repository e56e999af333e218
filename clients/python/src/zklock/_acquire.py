"""Waiting for a grant, through restarts of the sidecar."""

import functools
import json
import math
import os
import time
from urllib.parse import quote

from zklock._errors import ClockMismatch, Error, NoSidecar, NotDeclared, Refused, Timeout
from zklock._event import Event, boot_ms
from zklock._grant import GrantState
from zklock._http import Connection, Disconnected, Response
from zklock._request import Request
from zklock._sidecar import Sidecar
from zklock._steps import Steps, Wait
from zklock._stream import StreamedGrant

_RETRY_SECONDS = 0.1
# Past a timeout, the sidecar gives ZooKeeper 1 s for a verdict, or 10 s for a try. Leaving the queue takes up to 2 s.
_OVERTIME_SECONDS = 4.0
_OVERTIME_FOR_A_TRY_SECONDS = 13.0
# With these reasons the sidecar has yet to find out whether anyone is in the way.
_UNDECIDED = ("Connecting", "Joining", "NotAttached")
_ROUNDING_MS = 5
_MOST_LATE_PROMISES = 3


class _AskAgain(Exception):
    """This attempt is over. The call raises `error` if it has no time for another."""

    def __init__(self, error: Error) -> None:
        self.error = error


def acquire(sidecar: Sidecar, request: Request) -> Steps[GrantState]:
    return _Acquisition(sidecar, request).run()


class _Acquisition:
    def __init__(self, sidecar: Sidecar, request: Request) -> None:
        self._sidecar = sidecar
        self._request = request
        self._deadline = math.inf if request.timeout is None else time.monotonic() + request.timeout
        # Until when a sidecar that has said neither yes nor no is waited for.
        self._last_chance = self._deadline + (_OVERTIME_SECONDS if request.timeout else _OVERTIME_FOR_A_TRY_SECONDS)

    def run(self) -> Steps[GrantState]:
        while True:
            try:
                return (yield from self._attempt())
            except Disconnected as cause:
                error: Error = self._gone(str(cause))
            except _AskAgain as again:
                error = again.error
            left = self._deadline - time.monotonic()
            if left <= 0:
                raise error
            yield Wait(min(left, _RETRY_SECONDS))

    def _attempt(self) -> Steps[GrantState]:
        connection = self._sidecar.connect()
        try:
            if self._request.locks:
                yield from self._open(connection, None)
                first = yield from self._first_promise(connection)
                path = f"/v1/holds/{quote(str(first.hold_id), safe='')}"
                release = functools.partial(self._sidecar.tell, "DELETE", path)
            else:
                path = yield from self._declared_path(connection)
                yield from self._open(connection, path)
                first = yield from self._first_promise(connection)
                release = functools.partial(self._sidecar.tell, "POST", f"{path}/step-down")
            return StreamedGrant(connection, first, self._request.grace, release)
        except ValueError as error:
            connection.close()
            detail = f"the answer at {self._sidecar.path!r} is not a zklock sidecar's: {error}. Check ZKLOCK_SOCKET"
            raise Refused("InvalidAnswer", detail) from error
        except BaseException:
            connection.close()
            raise

    def _declared_path(self, connection: Connection) -> Steps[str]:
        yield from connection.send("GET", "/v1/sidecar", self._last_chance, events=False)
        response = yield from connection.read_all(self._last_chance)
        if response.status != 200:
            raise _refusal(response)
        identity = response.fields("lock", "declared")
        if not identity["declared"]:
            raise NotDeclared(
                "NotDeclared",
                "this sidecar contends for no lock by itself. Use hold(), or declare one: give the pod the label "
                "zklock.dev/lock without zklock.dev/acquire: on-demand, or run `zklock serve --lock NAME`",
            )
        if _is_held_by_wrapper(self._sidecar.path, identity["lock"]):
            raise Refused(
                "AlreadyLeading",
                "this program runs under `zklock run`, which already leads: use ZKLOCK_TOKEN, or remove zklock.dev/run",
            )
        return f"/v1/locks/{quote(identity['lock'], safe='')}"

    def _open(self, connection: Connection, declared_path: str | None) -> Steps[None]:
        """Opens the stream: a watch of the declared lock if there is a path, and otherwise a hold's."""
        if declared_path is None:
            method, target, body = "POST", "/v1/holds", self._hold_body()
        else:
            method, target, body = "GET", f"{declared_path}/watch?attach=true", b""
            if self._request.grace:
                target += f"&grace={_duration(self._request.grace)}"
        yield from connection.send(method, target, self._last_chance, body, events=True)
        response = yield from connection.read_head(self._last_chance)
        if response.status not in (200, 201):
            yield from connection.read_all(self._last_chance)
            raise _refusal(response)

    def _hold_body(self) -> bytes:
        request = self._request
        body: dict[str, object] = {
            "locks": [{"name": lock.name, "key": lock.key, "access": lock.access} for lock in request.locks]
        }
        if request.timeout == 0:
            body["timeout"] = "0s"
        elif request.timeout is not None:
            # Never zero, which is a try and may take longer.
            body["timeout"] = _duration(max(self._deadline - time.monotonic(), 0.001))
        if request.grace:
            body["grace"] = _duration(request.grace)
        if request.data is not None:
            body["data"] = request.data
        if request.owner is not None:
            body["owner"] = request.owner
        # A lone surrogate becomes its JSON escape, which the sidecar then refuses by name.
        return json.dumps(body, ensure_ascii=False, separators=(",", ":")).encode(errors="backslashreplace")

    def _first_promise(self, connection: Connection) -> Steps[Event]:
        """Follows the stream up to a promise that leaves time to work in."""
        obstacle: Error = self._gone("it did not answer")
        deadline = self._last_chance
        late_promises = 0
        while True:
            events = connection.response.take_events()
            if connection.hung_up or connection.response.complete:
                raise Disconnected("it closed the stream")
            if events:
                # After a pause in this process, only the last of the events that piled up is true.
                event = Event.parse(events[-1])
                now = boot_ms()
                if event.held and event.made_at > now + _ROUNDING_MS:
                    raise _clock_mismatch(event, now)
                # A hold shares its owner's grant in a grace too. To ask again would be to wait for itself.
                may_start = not event.releasing or bool(self._request.owner)
                if event.held and may_start and now < event.stop_at(now):
                    return event
                obstacle = self._obstacle(event)
                if event.releasing and (event.held or event.hold_id is not None):
                    # A hold is never granted twice, and a grace would keep the lock for nothing.
                    raise _AskAgain(obstacle)
                # One promise can lie unread. If the newest is over time after time, the sidecar's clock is behind.
                if event.held and event.made_at < event.stop_at(now):
                    late_promises += 1
                    if late_promises == _MOST_LATE_PROMISES:
                        raise _clock_mismatch(event, now)
                else:
                    late_promises = 0
                undecided = event.held or event.reason in _UNDECIDED
                deadline = self._last_chance if undecided else self._deadline
            try:
                yield from connection.read_more(deadline)
            except Disconnected:
                raise obstacle from None

    def _obstacle(self, event: Event) -> Error:
        if event.held and not event.releasing:
            return Timeout("PromiseExpired", "the lock was granted, but its promise was over when read: ask again")
        if event.reason == "ShuttingDown":
            return self._gone(event.message)
        return Timeout(event.reason, event.message)

    def _gone(self, cause: str) -> NoSidecar:
        detail = f"no sidecar served {self._sidecar.path!r} within the timeout: {cause}. See the sidecar's log"
        return NoSidecar("SidecarGone", detail)


def _is_held_by_wrapper(socket: str, lock: str) -> bool:
    """Whether a `zklock run` has told this program that it holds `lock` for it. A malformed variable tells nothing."""
    try:
        return any(
            held["lock"]["name"] == lock and held["lock"]["key"] is None
            for run in json.loads(os.environ["ZKLOCK_HELD"])
            if run["socket"] == os.path.realpath(socket)
            for held in run["locks"]
        )
    except (KeyError, TypeError, ValueError):
        return False


def _duration(seconds: float) -> str:
    return f"{math.ceil(seconds * 1000)}ms"


def _refusal(response: Response) -> Exception:
    problem = response.fields("reason", "detail")
    reason, detail = problem["reason"], problem["detail"]
    if reason == "ShuttingDown":
        return Disconnected(detail)
    if response.status == 409 and reason != "UpgradeRefused":
        return Timeout(reason, detail)
    return Refused(reason, detail)


def _clock_mismatch(event: Event, now: float) -> ClockMismatch:
    return ClockMismatch(
        "ClockMismatch",
        f"the sidecar's boot clock differs from this process's by {(event.made_at - now) / 1000:+.3f} s, so its "
        "promises cannot be dated. Run both on one machine and in one time namespace",
    )
