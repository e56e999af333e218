"""The worker for `zklock.aio.Client`."""

import asyncio
import json
import re
import sys
import time
from contextlib import AbstractAsyncContextManager

import zklock
import zklock.aio
from lines import Command, WorkError, answer_at_once, joined, poll, say, say_failed, socket_path

Inbox = asyncio.Queue[str]


def manager(client: zklock.aio.Client, command: Command) -> AbstractAsyncContextManager[zklock.aio.Grant, None]:
    timeout, grace = command.seconds("timeout"), command.seconds("grace")
    if command.verb == "lead":
        return client.lead(timeout=timeout, grace=grace)
    return client.hold(*command.locks, timeout=timeout, grace=grace, owner=command.options.get("owner"))


async def nest(client: zklock.aio.Client, command: Command) -> None:
    try:
        async with manager(client, command) as grant:
            pass
    except zklock.Error as error:
        say_failed(error, "nested")
    else:
        say("nested", tokens=joined(grant.tokens))


async def work(client: zklock.aio.Client, grant: zklock.aio.Grant, command: Command, inbox: Inbox) -> None:
    async def report_stopping() -> None:
        await grant.stopping.wait()
        say("stopping")

    say("granted", tokens=joined(grant.tokens))
    reporter = asyncio.create_task(report_stopping())
    try:
        if command.options.get("work") == "poll":
            say("ended", working=poll(grant.ended.is_set), reason=grant.reason)
            return
        try:
            while (message := await inbox.get()) == "nest":
                await nest(client, command)
        except asyncio.CancelledError:
            say("ended", reason=grant.reason or "Cancelled")
            if grant.stopping.is_set():
                await reporter
            if command.obeys or await inbox.get() == "return":
                raise
            message = "throw"
        if message == "throw":
            raise WorkError
    finally:
        reporter.cancel()
        say("returned")


async def call(client: zklock.aio.Client, command: Command, inbox: Inbox) -> None:
    try:
        async with manager(client, command) as grant:
            await work(client, grant, command, inbox)
    except (zklock.Error, WorkError) as error:
        say_failed(error)
    except asyncio.CancelledError:
        say("failed", kind="cancelled")
    else:
        say("done")


async def cycle_by_library(client: zklock.aio.Client, lock: str, count: int) -> list[int]:
    times = []
    for _ in range(count):
        start = time.monotonic_ns()
        async with client.hold(lock):
            pass
        times.append(time.monotonic_ns() - start)
    return times


async def cycle_bare(lock: str, count: int) -> list[int]:
    """The standard library has no HTTP client for asyncio, so this writes the requests out."""
    reader, writer = await asyncio.open_unix_connection(socket_path())

    async def request(method: str, target: str, body: str = "") -> bytes:
        writer.write(
            f"{method} {target} HTTP/1.1\r\nHost: zklock\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
        )
        length = re.search(rb"(?i)content-length: (\d+)", await reader.readuntil(b"\r\n\r\n"))
        return await reader.readexactly(int(length[1])) if length else b""

    times = []
    for _ in range(count):
        start = time.monotonic_ns()
        hold = json.loads(await request("POST", "/v1/holds", json.dumps({"locks": [{"name": lock}]})))
        await request("DELETE", f"/v1/holds/{hold['id']}")
        times.append(time.monotonic_ns() - start)
    writer.close()
    return times


async def main() -> None:
    client = zklock.aio.Client()
    commands = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(commands), sys.stdin)
    inbox = Inbox()
    running: asyncio.Task[None] | None = None
    say("ready")
    async for line in commands:
        command = Command.parse(line.decode())
        if command.verb in ("return", "throw", "nest"):
            inbox.put_nowait(command.verb)
        elif command.verb == "cancel":
            if running is not None:
                running.cancel()
        elif command.verb == "cycle":
            lock, count = command.locks[0].name, int(command.options["count"])
            bare = command.options["how"] == "bare"
            say("cycled", ns=joined(await (cycle_bare(lock, count) if bare else cycle_by_library(client, lock, count))))
        elif not answer_at_once(command):
            inbox = Inbox()
            running = asyncio.create_task(call(client, command, inbox))
    inbox.put_nowait("return")


if __name__ == "__main__":
    asyncio.run(main())
