"""A socket whose answers the test writes, for what a real sidecar cannot be made to say on cue."""

import json
import queue
import socket
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import pytest
from zklock._watcher import Watcher

PATIENCE = 20


class Stream:
    """The server's end of one event stream."""

    def __init__(self, sock, is_hold):
        self.sock = sock
        self.is_hold = is_hold
        self.closed = threading.Event()

    def promise(self, length_ms, *, made_ms_ago=0, until=None, token=7, state="held", reason=None):
        """Returns the promise's end."""
        until = until or int(time.clock_gettime(time.CLOCK_BOOTTIME) * 1000) - made_ms_ago + length_ms
        grant = {"id": "ab", "locks": [{"token": str(token)}]} if self.is_hold else {"token": str(token)}
        self.event(state=state, held=True, validForMs=length_ms, validUntilBootMs=until, reason=reason, **grant)
        return until

    def not_held(self, reason, state="releasing"):
        hold = {"id": "ab"} if self.is_hold else {}
        self.event(state=state, held=False, validForMs=0, validUntilBootMs=0, reason=reason, message="why", **hold)

    def event(self, **body):
        data = f"data: {json.dumps(body)}\n\n".encode()
        self.sock.sendall(b"%x\r\n%s\r\n" % (len(data), data))


def answer(status, body):
    data = json.dumps(body).encode()
    return b"HTTP/1.1 %d \r\ncontent-length: %d\r\n\r\n%s" % (status, len(data), data)


class ScriptedSidecar:
    """Hands each new stream to `on_stream`, unless there is a `refusal` to answer 400 with. Lists the requests."""

    def __init__(self, path):
        self.path = path
        self.requests = []
        self.refusal = None
        self.streams = queue.SimpleQueue()
        self.on_stream = lambda stream: stream.promise(60_000)
        self.listener = socket.create_server(str(path), family=socket.AF_UNIX)
        threading.Thread(target=self._accept, daemon=True).start()

    def stream(self):
        return self.streams.get(timeout=PATIENCE)

    def _accept(self):
        while True:
            try:
                sock, _ = self.listener.accept()
            except OSError:
                return
            threading.Thread(target=self._serve, args=(sock,), daemon=True).start()

    def _serve(self, sock):
        stream = Stream(sock, is_hold=False)
        try:
            with sock, sock.makefile("rb") as reader:
                while line := reader.readline():
                    headers = dict(header.lower().split(b":", 1) for header in iter(reader.readline, b"\r\n"))
                    reader.read(int(headers[b"content-length"]))
                    request = line.decode().removesuffix(" HTTP/1.1\r\n")
                    self.requests.append(request)
                    if b"event-stream" not in headers[b"accept"]:
                        sock.sendall(answer(200, {"lock": "job", "declared": True}))
                    elif self.refusal:
                        sock.sendall(answer(400, self.refusal))
                    else:
                        sock.sendall(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
                        stream.is_hold = request == "POST /v1/holds"
                        self.streams.put(stream)
                        self.on_stream(stream)
        except ConnectionError:
            pass
        finally:
            stream.closed.set()


@pytest.fixture
def sidecar():
    with tempfile.TemporaryDirectory() as directory:
        scripted = ScriptedSidecar(Path(directory) / "zklock.sock")
        with scripted.listener:
            yield scripted
            scripted.listener.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def no_watcher(monkeypatch):
    """As if the library's thread never had a turn."""
    monkeypatch.setattr(Watcher, "watch", mock.Mock())
