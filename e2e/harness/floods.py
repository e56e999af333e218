"""Callers that ask a sidecar for more than its memory holds, each within every limit on one request.

A flood goes on until the sidecar refuses it, and lasts until its `ExitStack` closes.
"""

import contextlib
import itertools
import json
import resource
import select
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from harness.checks import problem
from harness.http import Json, Stream
from harness.process import Argv
from harness.sidecar import Sidecar, hold_request
from harness.site import Site
from harness.waiting import wait_equal, wait_until

KIB, MIB = 1 << 10, 1 << 20
DATA = "d" * (64 * KIB - 2)


def allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def keys(count: int, prefix: str = "") -> list[Json]:
    return [{"name": "job", "key": f"{prefix}{number}"} for number in range(count)]


def raw_hold(*locks: str | Json, accept: str = "*/*", **fields: object) -> bytes:
    body = json.dumps(hold_request(*locks, **fields))
    head = f"POST /v1/holds HTTP/1.1\r\nHost: x\r\nAccept: {accept}\r\nContent-Length: {len(body)}"
    return f"{head}\r\n\r\n{body}".encode()


class Flooded:
    """A sidecar that holds `job`, with a large hold beside it, and the floods to try on it."""

    def __init__(self, site: Site, memory_limit: int, prefix: Argv = ()) -> None:
        allow_many_files()
        self._memory_limit = memory_limit
        site.define(session_timeout="20s")
        site.define("pool", mode="semaphore", permits=70)
        other = site.sidecar("other")
        for _ in range(70):
            other.hold("pool", data=DATA)
        self.site = site
        self.sidecar: Sidecar = site.sidecar("a", lock="job", memory_limit=memory_limit, prefix=prefix)
        self.token = str(self.sidecar.wait_held())
        self.bystander = self.sidecar.hold(*keys(10, "b" * 1000))

    def used(self) -> float:
        return self.sidecar.metrics()["zklock_budget_used_bytes"]

    def survive(self, flood: Callable[["Flooded", ExitStack], None]) -> None:
        """Checks that what is held can be used during the flood, and that the budget comes back in full after it."""
        sidecar = self.sidecar
        before = min(self.used() for _ in range(5))
        brief = sidecar.hold({"name": "job", "key": "brief"})
        with ExitStack() as stack:
            flood(self, stack)
            assert sidecar.get("/healthz").status == 200
            assert sidecar.status("1s")["token"] == self.token
            with sidecar.watch() as stream:
                assert stream.next(held=True)["token"] == self.token
            assert self.bystander.renew(ttl="10m").expect(200)["held"]
            brief.release()
        wait_equal(self.used, before)
        assert sidecar.status()["token"] == self.token

    def _send(self, stack: ExitStack, request: bytes) -> socket.socket:
        connection = stack.enter_context(self.sidecar.connect())
        # Past the budget the sidecar also closes the connections that have kept it waiting longest.
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            connection.sendall(request)
        return connection

    def _until_refused(self, stack: ExitStack, requests: Iterator[bytes], status: int) -> None:
        """Leaves each answer unread, apart from its status."""
        for request in itertools.islice(requests, 4000):
            seen = int(self._send(stack, request).recv(12)[9:])
            if seen == 429:
                return
            assert seen == status
        raise AssertionError("the sidecar refused nothing")

    def _unfinished(self, stack: ExitStack, request: bytes) -> None:
        for _ in range(1000):
            connection = self._send(stack, request)
            if select.select([connection], [], [], 0)[0]:
                assert connection.recv(12) == b"HTTP/1.1 429"
                return
        raise AssertionError("the sidecar refused nothing")

    def large_holds(self, stack: ExitStack) -> None:
        for number in itertools.count():
            response = self.sidecar.acquire(*keys(100, f"{number}-"), data=DATA, ttl="10m")
            if response.status != 201:
                problem(response, 429, "LimitExceeded", "memory limit")
                return
            stack.callback(self.sidecar.request, "DELETE", response.headers["Location"])

    def unread_events(self, stack: ExitStack) -> None:
        """JSON spends six bytes on each byte of these keys."""
        holds = (keys(20, f"{number}-" + "\x01" * 1000) for number in itertools.count())
        self._until_refused(stack, (raw_hold(*locks, accept="text/event-stream") for locks in holds), 201)

    def small_holds(self, stack: ExitStack) -> None:
        locks = ({"name": "job", "key": str(number)} for number in itertools.count())
        self._until_refused(stack, (raw_hold(lock, accept="text/event-stream", data="d" * 8000) for lock in locks), 201)

    def unread_queues(self, stack: ExitStack) -> None:
        self._until_refused(stack, itertools.repeat(b"GET /v1/locks/pool/queue HTTP/1.1\r\nHost: x\r\n\r\n"), 200)

    def unread_refusals(self, stack: ExitStack) -> None:
        """Each names 70 holders with their data, until the sidecar leaves them out."""
        for _ in range(1000):
            start = self._send(stack, raw_hold("pool", timeout="0s")).recv(KIB)
            assert start.startswith(b"HTTP/1.1 409"), start
            if b'"holders":[]' in start:
                return
        raise AssertionError("the sidecar left nothing out")

    def unread_errors(self, stack: ExitStack) -> None:
        """Each answer repeats the unknown field."""
        self._until_refused(stack, itertools.repeat(raw_hold("job", accept="*/*", **{"f" * 250_000: 1})), 400)

    def unfinished_bodies(self, stack: ExitStack) -> None:
        self._unfinished(
            stack, b"POST /v1/holds HTTP/1.1\r\nHost: x\r\nContent-Length: 250001\r\n\r\n" + b" " * 250_000
        )

    def unfinished_chunks(self, stack: ExitStack) -> None:
        head = b"POST /v1/holds HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n"
        self._unfinished(stack, head + (b"2710\r\n" + b" " * 10_000 + b"\r\n") * 25)

    def unfinished_heads(self, stack: ExitStack) -> None:
        for _ in range(4500):
            self._send(stack, b"GET /healthz HTTP/1.1\r\nPadding: " + b"p" * 8000)

    def unread_polls(self, stack: ExitStack) -> None:
        """The answers lie in the kernel, which counts them against the sidecar even after it has hung up.

        So this stops at about twice the connections that the budget has room for, or past the most that are kept.
        """
        for _ in range(min(4500, self._memory_limit // (16 * KIB))):
            self._send(stack, b"GET /v1/locks/job?for=0s HTTP/1.1\r\nHost: x\r\n\r\n" * 40)

    def watches(self, stack: ExitStack) -> None:
        """They take every place, and then leave one."""
        request = b"GET /v1/locks/job/watch HTTP/1.1\r\nHost: x\r\n\r\n"
        while (connection := self._send(stack, request)).recv(12) == b"HTTP/1.1 200":
            last = connection
        problem(self.sidecar.acquire({"name": "job", "key": "refused"}), 429, "LimitExceeded")
        with Stream(self.sidecar.send("GET", "/v1/locks/job/watch?attach=true", None, {"Prefer": "borrow"})) as run:
            assert run.next(held=True)["token"] == self.token
        used = self.used()
        last.close()
        wait_until(lambda: self.used() < used)


FLOODS = [
    Flooded.large_holds,
    Flooded.unread_queues,
    Flooded.unfinished_bodies,
    Flooded.small_holds,
    Flooded.unread_refusals,
    Flooded.unfinished_heads,
    Flooded.unread_events,
    Flooded.unread_polls,
    Flooded.unfinished_chunks,
    Flooded.watches,
    Flooded.unread_errors,
]
