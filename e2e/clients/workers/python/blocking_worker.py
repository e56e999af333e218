"""The worker for `zklock.Client`."""

import http.client
import json
import os
import queue
import socket
import sys
import threading
import time
from contextlib import AbstractContextManager

import zklock
from lines import Command, WorkError, answer_at_once, joined, poll, say, say_failed, socket_path

Inbox = queue.SimpleQueue[str]


def manager(client: zklock.Client, command: Command) -> AbstractContextManager[zklock.Grant, None]:
    timeout, grace = command.seconds("timeout"), command.seconds("grace")
    if command.verb == "lead":
        return client.lead(timeout=timeout, grace=grace)
    return client.hold(*command.locks, timeout=timeout, grace=grace, owner=command.options.get("owner"))


def nest(client: zklock.Client, command: Command) -> None:
    try:
        with manager(client, command) as grant:
            pass
    except zklock.Error as error:
        say_failed(error, "nested")
    else:
        say("nested", tokens=joined(grant.tokens))


def work(client: zklock.Client, grant: zklock.Grant, command: Command, inbox: Inbox) -> None:
    def forward_signals() -> None:
        grant.stopping.wait()
        inbox.put("stopping")
        grant.ended.wait()
        inbox.put("ended")

    say("granted", tokens=joined(grant.tokens))
    try:
        if command.options.get("work") == "poll":
            say("ended", working=poll(grant.ended.is_set), reason=grant.reason)
            return
        threading.Thread(target=forward_signals, daemon=True).start()
        while (message := inbox.get()) != "return":
            if message == "throw":
                raise WorkError
            if message == "nest":
                nest(client, command)
            elif message == "stopping":
                say("stopping")
            elif message == "ended":
                say("ended", reason=grant.reason)
                if command.obeys:
                    return
    finally:
        say("returned")


def call(client: zklock.Client, command: Command, inbox: Inbox) -> None:
    try:
        with manager(client, command) as grant:
            work(client, grant, command, inbox)
    except (zklock.Error, WorkError) as error:
        say_failed(error)
    else:
        say("done")


def cycle(client: zklock.Client, command: Command) -> None:
    lock = command.locks[0].name
    connection = http.client.HTTPConnection("zklock")

    def by_library() -> None:
        with client.hold(lock):
            pass

    def bare() -> None:
        connection.request("POST", "/v1/holds", json.dumps({"locks": [{"name": lock}]}).encode())
        hold = json.load(connection.getresponse())
        connection.request("DELETE", f"/v1/holds/{hold['id']}")
        connection.getresponse().read()

    hold_once = by_library
    if command.options["how"] == "bare":
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.connect(socket_path())
        hold_once = bare
    times = []
    for _ in range(int(command.options["count"])):
        start = time.monotonic_ns()
        hold_once()
        times.append(time.monotonic_ns() - start)
    connection.close()
    say("cycled", ns=joined(times))


def read_commands(calls: queue.SimpleQueue[tuple[Command, Inbox]]) -> None:
    inbox = Inbox()
    for line in sys.stdin:
        command = Command.parse(line)
        if command.verb in ("return", "throw", "nest"):
            inbox.put(command.verb)
        elif not answer_at_once(command):
            inbox = Inbox()
            calls.put((command, inbox))
    os._exit(0)


def main() -> None:
    client = zklock.Client()
    calls: queue.SimpleQueue[tuple[Command, Inbox]] = queue.SimpleQueue()
    threading.Thread(target=read_commands, args=(calls,), daemon=True).start()
    say("ready")
    while True:
        command, inbox = calls.get()
        if command.verb == "cycle":
            cycle(client, command)
        else:
            call(client, command, inbox)


if __name__ == "__main__":
    main()
