"""HTTP and server-sent events over a Unix socket."""

import contextlib
import http.client
import json
import socket
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from harness.waiting import PATIENCE, boot_time, wait_until

Json = dict[str, Any]


def matches(body: Json, fields: Mapping[str, object]) -> bool:
    return all(body.get(name) == value for name, value in fields.items())


@dataclass
class Response:
    """`sent` and `received` are on the boot clock: the answer was worked out between them."""

    status: int
    headers: http.client.HTTPMessage
    text: str
    sent: float
    received: float

    @property
    def json(self) -> Any:
        return json.loads(self.text)

    def expect(self, status: int) -> Any:
        """The JSON body, if there is one, of an answer that must have this status."""
        assert self.status == status, f"expected {status}, got {self.status}: {self.text[:2000]}"
        return self.json if self.text else None

    def __repr__(self) -> str:
        return f"<{self.status} {self.text[:500]}>"


class Stream:
    """Server-sent events, read on a thread as they come, so that `events` is always up to date.

    `arrivals` has the boot time of each event. `status` is None until the answer starts, and `refusal` is the body of
    an answer that is not a stream.
    """

    def __init__(self, connection: http.client.HTTPConnection) -> None:
        self.status: int | None = None
        self.headers = http.client.HTTPMessage()
        self.refusal = ""
        self.events: list[Json] = []
        self.arrivals: list[float] = []
        self._cursor = 0
        self._socket: socket.socket = connection.sock
        self._socket.settimeout(None)
        self._reader = threading.Thread(target=self._read, args=(connection,), daemon=True)
        self._reader.start()

    def _read(self, connection: http.client.HTTPConnection) -> None:
        with (
            contextlib.suppress(OSError, http.client.HTTPException),
            contextlib.closing(connection),
            connection.getresponse() as response,
        ):
            self.headers = response.headers
            if response.headers.get_content_type() != "text/event-stream":
                self.refusal = response.read().decode()
            self.status = response.status
            for line in response:
                if line.startswith(b"data:") and line.endswith(b"\n"):
                    self.arrivals.append(boot_time())
                    self.events.append(json.loads(line[5:]))

    def ended(self) -> bool:
        return not self._reader.is_alive()

    def next(self, timeout: float = PATIENCE, **fields: object) -> Json:
        """The first event with these fields that comes after the one which the last call returned."""

        def found() -> Json | None:
            ended = self.ended()
            while self._cursor < len(self.events):
                self._cursor += 1
                if matches(event := self.events[self._cursor - 1], fields):
                    return event
            assert not ended, "the stream ended"
            return None

        try:
            return wait_until(found, "an event", timeout, interval=0.01)
        except AssertionError as error:
            raise AssertionError(
                f"no event with {fields} ({error}); status {self.status} {self.refusal}; last: {self.events[-3:]}"
            ) from None

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._reader.join(PATIENCE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Client:
    """Makes each request on a new connection, so threads may share it. A body of bytes is sent as it is."""

    def __init__(self, socket_path: Path) -> None:
        self.socket = socket_path

    def connect(self, timeout: float = PATIENCE) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        try:
            # Only a blocking connect waits for room in a Unix socket's backlog.
            connection.connect(str(self.socket))
        except OSError:
            connection.close()
            raise
        connection.settimeout(timeout)
        return connection

    def send(
        self,
        method: str,
        path: str,
        body: object = None,
        headers: Mapping[str, str] | None = None,
        timeout: float = PATIENCE,
    ) -> http.client.HTTPConnection:
        """Sends a request and leaves its answer unread."""
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body, ensure_ascii=False).encode()
            headers = {"Content-Type": "application/json", **(headers or {})}
        connection = http.client.HTTPConnection("localhost")
        connection.sock = self.connect(timeout)
        # A server may refuse, and close, before it has read the whole request.
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            connection.request(method, path, body, headers or {})
        return connection

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        headers: Mapping[str, str] | None = None,
        timeout: float = PATIENCE,
    ) -> Response:
        sent = boot_time()
        with contextlib.closing(self.send(method, path, body, headers, timeout)) as connection:
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read().decode(), sent, boot_time())

    def get(self, path: str) -> Response:
        return self.request("GET", path)

    def post(self, path: str, body: object = None) -> Response:
        return self.request("POST", path, body)

    def stream(self, path: str, body: object = None) -> Stream:
        """GETs a stream, or POSTs for one if there is a body. Returns without waiting for the answer."""
        return Stream(self.send("GET" if body is None else "POST", path, body, {"Accept": "text/event-stream"}))
