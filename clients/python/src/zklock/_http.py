"""As much HTTP/1.1 as a sidecar speaks, on a socket that never blocks.

`http.client` cannot serve: it blocks in the middle of an event, and cannot tell whether another one lies unread.
"""

import contextlib
import json
import os
import re
import socket
import time
import weakref
from typing import Any

from zklock._steps import Steps, Wait
from zklock._system import Mutex, Socket, receive

_LONGEST_WAIT = 3600.0
_LONGEST_HEAD = 65536
# A string, a bracket, or a run of anything else.
_JSON_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[][{}]|[^][{}"]+')


class Disconnected(Exception):
    """The connection failed, or the answer did not come in time."""


class Response:
    """An answer that is parsed as its bytes arrive. Each method raises ValueError for what no sidecar would send."""

    def __init__(self) -> None:
        self.status = 0  # until the head has arrived
        self.body = b""
        self.complete = False
        self._unparsed = b""
        self._length = 0
        self._chunked = False

    def feed(self, data: bytes) -> None:
        self._unparsed += data
        if not self.status:
            self._parse_head()
        if not self.status:
            return
        if self._chunked:
            self._parse_chunks()
        elif len(self._unparsed) >= self._length:
            self.body = self._unparsed[: self._length]
            self.complete = True

    def fields(self, *required: str) -> dict[str, Any]:
        """These fields of the body, which must be a JSON object that has them. They must not be arrays or objects."""
        body = json.loads(_outermost(self.body))
        if not isinstance(body, dict) or any(name not in body for name in required):
            raise ValueError(f"an answer with status {self.status} lacks {' or '.join(required)}")
        return {name: body[name] for name in required}

    def take_events(self) -> list[Any]:
        """The whole server-sent events that have arrived since the last call."""
        *lines, self.body = self.body.split(b"\n")
        return [json.loads(line.removeprefix(b"data:")) for line in lines if line.startswith(b"data:")]

    def _parse_head(self) -> None:
        head, found, rest = self._unparsed.partition(b"\r\n\r\n")
        if not b"HTTP/1.".startswith(head[:7]) or len(head) > _LONGEST_HEAD:
            raise ValueError(f"it is not HTTP: {head[:40]!r}")
        if not found:
            return
        status_line, *headers = head.lower().split(b"\r\n")
        for header in headers:
            name, _, value = header.partition(b":")
            if name == b"content-length":
                self._length = int(value)
            elif name == b"transfer-encoding":
                self._chunked = True
        self.status = int(status_line[9:12])
        self._unparsed = rest

    def _parse_chunks(self) -> None:
        while not self.complete:
            size_line, found, rest = self._unparsed.partition(b"\r\n")
            if not found:
                return
            size = int(size_line, 16)
            if len(rest) < size + 2:
                return
            self.body += rest[:size]
            self._unparsed = rest[size + 2 :]
            self.complete = size == 0


def _outermost(document: bytes) -> bytes:
    """The JSON document with each inner array and object emptied.

    A refusal lists the holders with their data, which may be too deep or have too long a number for `json`.
    """
    kept, depth = [], 0
    for token in _JSON_TOKEN.findall(document):
        if token in (b"]", b"}"):
            depth -= 1
        if depth <= 1:
            kept.append(token)
        if token in (b"[", b"{"):
            depth += 1
    return b"".join(kept)


class Connection:
    """One connection to the socket at `path`, and the answer to its latest request. Deadlines are monotonic."""

    def __init__(self, path: str) -> None:
        self.response = Response()
        self.hung_up = False
        # Whether this is a forked child's copy, which is closed.
        self.inherited = False
        with _forking:
            self.sock = Socket(socket.AF_UNIX, socket.SOCK_STREAM)
            _connections.add(self)
        try:
            self.sock.setblocking(False)  # whatever socket.setdefaulttimeout() says
            self.sock.connect(path)  # On a Unix socket this is never left in progress.
        except BaseException:
            self.sock.close()
            raise

    def send(self, method: str, target: str, deadline: float, body: bytes = b"", *, events: bool) -> Steps[None]:
        self.response = Response()
        accept = "text/event-stream" if events else "application/json"
        head = f"{method} {target} HTTP/1.1\r\nHost: zklock\r\nAccept: {accept}\r\nContent-Length: {len(body)}\r\n\r\n"
        unsent = head.encode() + body
        while unsent:
            try:
                unsent = unsent[self.sock.send(unsent, socket.MSG_NOSIGNAL) :]
            except BlockingIOError:
                yield self.wait(deadline, writing=True)
            except OSError:
                return  # The sidecar may have said why it hung up. Reading finds that, or the hang-up.

    def read_available(self) -> None:
        """Feeds the response with all that has arrived."""
        while not self.hung_up and (data := receive(self.sock)) is not None:
            if data:
                self.response.feed(data)
            else:
                self.hung_up = True

    def read_more(self, deadline: float) -> Steps[None]:
        if self.hung_up:
            raise Disconnected("it closed the connection")
        yield self.wait(deadline)
        self.read_available()

    def read_head(self, deadline: float) -> Steps[Response]:
        while not self.response.status:
            yield from self.read_more(deadline)
        return self.response

    def read_all(self, deadline: float) -> Steps[Response]:
        while not self.response.complete:
            yield from self.read_more(deadline)
        return self.response

    def wait(self, deadline: float, writing: bool = False) -> Wait:
        left = deadline - time.monotonic()
        if left <= 0:
            raise Disconnected("it did not answer")
        return Wait(min(left, _LONGEST_WAIT), self.sock, writing)

    def close(self) -> None:
        # Closing alone would not end the stream if a child still had a copy of the socket.
        with contextlib.suppress(OSError):
            self.sock.shutdown(socket.SHUT_RDWR)
        self.sock.close()


_connections: weakref.WeakSet[Connection] = weakref.WeakSet()
# Keeps a fork from falling between the making of a socket and its listing.
_forking = Mutex()


def _close_inherited() -> None:
    """A child must not read its parent's answers, nor keep its parent's locks held once the parent is dead."""
    global _forking
    _forking = Mutex()
    for connection in list(_connections):
        connection.inherited = connection.hung_up = True
        connection.sock.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _forking.acquire(), after_in_parent=lambda: _forking.release(), after_in_child=_close_inherited
    )
