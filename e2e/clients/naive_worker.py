"""A client with one deliberate mistake, which its argument names. It shows that the suite's scenes can fail."""

import contextlib
import http.client
import json
import os
import socket
import sys
import threading
import time
from typing import Any

MISTAKE = sys.argv[1]
# The timer waits this long for a renewal, so that after a pause or a jump the mistake decides and not a race.
TICKS_OF_DOUBT = 60 if MISTAKE == "wall-clock" else 6


def say(line: str) -> None:
    sys.stdout.write(f"{line} at={time.monotonic_ns()}\n")
    sys.stdout.flush()


def clock() -> float:
    return time.time() if MISTAKE == "wall-clock" else time.clock_gettime(time.CLOCK_BOOTTIME)


def ask(options: dict[str, str]) -> http.client.HTTPResponse:
    """Asks for a hold until its stream opens, or raises TimeoutError."""
    deadline = time.monotonic() + int(options.get("timeout", 10**9)) / 1000
    while True:
        body: dict[str, object] = {"locks": [{"name": options["lock"]}]}
        if "timeout" in options:
            least = 0 if MISTAKE == "rounded-down" else 1
            body["timeout"] = f"{max(least, int((deadline - time.monotonic()) * 1000))}ms"
        if "grace" in options:
            body["grace"] = f"{options['grace']}ms"
        if "owner" in options and MISTAKE != "no-owner":
            body["owner"] = options["owner"]
        connection = http.client.HTTPConnection("localhost")
        connection.sock = socket.socket(socket.AF_UNIX)
        # The error of a socket that nobody listens on is also that of a path which is no socket.
        with contextlib.suppress(ConnectionError):
            connection.sock.connect(os.environ["ZKLOCK_SOCKET"])
            connection.request("POST", "/v1/holds", json.dumps(body), {"Accept": "text/event-stream"})
            return connection.getresponse()
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        time.sleep(min(left, 0.1))


class Hold:
    def __init__(self, options: dict[str, str]) -> None:
        self.options = options
        self.deadline: float | None = None
        self.end = 0
        self.expired = False
        threading.Thread(target=self.read, daemon=True).start()
        if MISTAKE != "no-timer":
            threading.Thread(target=self.watch_clock, daemon=True).start()

    def read(self) -> None:
        try:
            self.stream = ask(self.options)
        except TimeoutError:
            say("failed kind=nosocket reason=SidecarGone")
            return
        for line in self.stream:
            if line.startswith(b"data:"):
                self.receive(json.loads(line[5:]))

    def nest(self) -> None:
        event = json.loads(ask(self.options).readline()[5:])
        say(f"nested tokens={event['locks'][0]['token']}")

    def poll(self) -> None:
        working = time.monotonic_ns()
        while not self.expired:
            working = time.monotonic_ns()
        say(f"ended reason=PromiseExpired working={working}")

    def receive(self, event: dict[str, Any]) -> None:
        if not event["held"]:
            say(f"ended reason={event['reason']}")
            if MISTAKE == "early-hand-back":
                socket.fromfd(self.stream.fileno(), socket.AF_UNIX, socket.SOCK_STREAM).shutdown(socket.SHUT_RDWR)
            return
        if self.deadline is None:
            say(f"granted tokens={event['locks'][0]['token']}")
            if self.options.get("work") == "poll":
                threading.Thread(target=self.poll, daemon=True).start()
        if MISTAKE == "first-margin" and event["validUntilBootMs"] == self.end:
            return
        self.end = event["validUntilBootMs"]
        length = event["validForMs"] / 1000
        counts_from_reading = MISTAKE in ("dated-on-reading", "wall-clock")
        end = clock() + length if counts_from_reading else event["validUntilBootMs"] / 1000
        self.deadline = max(self.deadline or 0, end - length / 5)

    def watch_clock(self) -> None:
        overdue_ticks = 0
        while overdue_ticks < TICKS_OF_DOUBT:
            time.sleep(0.05)
            overdue = self.deadline is not None and clock() > self.deadline
            overdue_ticks = overdue_ticks + 1 if overdue else 0
        self.expired = True
        if self.options.get("work") != "poll":
            say("ended reason=PromiseExpired")


def main() -> None:
    say("ready")
    for line in sys.stdin:
        verb, *words = line.split()
        if verb == "hold":
            hold = Hold(dict(word.split("=") for word in words))
        elif verb == "nest":
            hold.nest()
        elif verb == "return":
            say("returned")
        elif verb == "clock":
            say(f"clock wall={time.time()}")


if __name__ == "__main__":
    main()
