"""A ZooKeeper proxy that loses one request, or its reply, and the connection with it."""

import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

CREATE, DELETE, SET_DATA, CHECK, MULTI, CREATE2, CREATE_CONTAINER = 1, 2, 5, 13, 14, 15, 19


@dataclass
class Loss:
    """Strikes the next `operation` ("create" or "delete") on a contender's node, inside a multi or not.

    `lose` is "reply" or "request". The client's connection is then closed, or if `silently`, left to time out.
    """

    operation: str
    lose: str
    silently: bool
    struck: threading.Event = field(default_factory=threading.Event)


class _Fields:
    """Reads jute, ZooKeeper's serialization."""

    def __init__(self, frame: bytes) -> None:
        self._frame, self._at = frame, 4

    def take(self, count: int) -> bytes:
        self._at += count
        return self._frame[self._at - count : self._at]

    def number(self) -> int:
        return int.from_bytes(self.take(4), "big", signed=True)

    def text(self) -> bytes:
        return self.take(max(self.number(), 0))


def _writes(opcode: int, fields: _Fields) -> Iterator[tuple[str, bytes]]:
    """The creates and deletes in a request, with their paths."""
    if opcode == MULTI:
        while True:
            inner, done, _error = fields.number(), fields.take(1), fields.number()
            if done != b"\0":
                return
            yield from _writes(inner, fields)
    elif opcode in (CREATE, CREATE2, CREATE_CONTAINER):
        path, _data = fields.text(), fields.text()
        for _ in range(fields.number()):
            _permissions, _scheme, _identity = fields.number(), fields.text(), fields.text()
        _flags = fields.number()
        yield "create", path
    elif opcode == DELETE:
        path, _version = fields.text(), fields.number()
        yield "delete", path
    elif opcode == SET_DATA:
        _path, _data, _version = fields.text(), fields.text(), fields.number()
    elif opcode == CHECK:
        _path, _version = fields.text(), fields.number()


def _frames(connection: socket.socket) -> Iterator[bytes]:
    with suppress(OSError), connection.makefile("rb") as reader:
        while len(header := reader.read(4)) == 4:
            yield header + reader.read(struct.unpack(">i", header)[0])


class LossyProxy:
    """Listens on the loopback of the host that it is made on."""

    def __init__(self, upstream: tuple[str, int]) -> None:
        self._upstream = upstream
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._armed: Loss | None = None
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def arm(self, loss: Loss) -> Loss:
        self._armed = loss
        return loss

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _claim(self, frame: bytes) -> Loss | None:
        fields = _Fields(frame)
        _xid, opcode = fields.number(), fields.number()
        loss = self._armed
        for operation, path in _writes(opcode, fields):
            # Every node that a sidecar queues with has this in its name, and so has a renewal node.
            if loss and operation == loss.operation and b"7a6b6c6b" in path and b"/marks/" not in path:
                self._armed = None
                return loss
        return None

    def _relay(self, client: socket.socket) -> None:
        doomed: dict[bytes, Loss] = {}
        deaf = threading.Event()

        def strike(loss: Loss) -> None:
            deaf.set()
            loss.struck.set()
            if not loss.silently:
                client.shutdown(socket.SHUT_RDWR)

        def replies(server: socket.socket) -> None:
            with suppress(OSError):
                for frame in _frames(server):
                    if loss := doomed.pop(frame[4:8], None):
                        strike(loss)
                    if not deaf.is_set():
                        client.sendall(frame)
                if not deaf.is_set():
                    client.shutdown(socket.SHUT_RDWR)

        with suppress(OSError), client, socket.create_connection(self._upstream) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=replies, args=(server,), daemon=True).start()
            for index, frame in enumerate(_frames(client)):
                # The first frame is the handshake, which has no header.
                loss = self._claim(frame) if index else None
                if loss and loss.lose == "request":
                    strike(loss)
                elif loss:
                    doomed[frame[4:8]] = loss
                if not deaf.is_set():
                    server.sendall(frame)
            server.shutdown(socket.SHUT_RDWR)
