"""The worker's lines, and the commands that are the same for threads and for asyncio."""

import gc
import os
import sys
import threading
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import quote, unquote

import zklock


class WorkError(Exception):
    """The work's own error."""


@dataclass(frozen=True)
class Command:
    verb: str
    locks: list[zklock.Lock]
    options: dict[str, str]

    @classmethod
    def parse(cls, line: str) -> Self:
        verb, *words = line.split()
        locks: list[zklock.Lock] = []
        options = {}
        for word in words:
            name, _, encoded = word.partition("=")
            value = unquote(encoded)
            if name == "lock":
                locks.append(zklock.Lock(value))
            elif name == "key":
                locks[-1] = replace(locks[-1], key=value)
            elif name == "access":
                locks[-1] = replace(locks[-1], access="read" if value == "read" else "write")
            else:
                options[name] = value
        return cls(verb, locks, options)

    def seconds(self, name: str) -> float | None:
        return int(self.options[name]) / 1000 if name in self.options else None

    @property
    def obeys(self) -> bool:
        return self.options.get("work") != "ignore"


def say(verb: str, **fields: object) -> None:
    words = [f"{name}={quote(str(value), safe=',')}" for name, value in fields.items()]
    line = " ".join([verb, *words, f"at={time.monotonic_ns()}"])
    sys.stdout.write(line + "\n")
    sys.stdout.flush()


def joined(numbers: list[int] | tuple[int, ...]) -> str:
    return ",".join(map(str, numbers))


def poll(has_ended: Callable[[], bool]) -> int:
    """Spins beside four busy threads. Returns the time before the last reading that let the work go on."""
    busy = True

    def spin() -> None:
        while busy:
            pass

    working = time.monotonic_ns()
    for _ in range(4):
        threading.Thread(target=spin, daemon=True).start()
    while (noted := time.monotonic_ns()) and not has_ended():
        working = noted
    busy = False
    return working


def say_failed(error: zklock.Error | WorkError, verb: str = "failed") -> None:
    if isinstance(error, WorkError):
        say(verb, kind="work")
        return
    kinds = {zklock.Lost: "lost", zklock.Timeout: "timeout", zklock.NoSidecar: "nosocket", zklock.Refused: "refused"}
    kind = next(name for error_type, name in kinds.items() if isinstance(error, error_type))
    say(verb, kind=kind, reason=error.reason, detail=error.detail)


def answer_at_once(command: Command) -> bool:
    """Answers a command that is no call, and tells whether it was one."""
    if command.verb == "clock":
        say("clock", wall=int(time.time()))
    elif command.verb == "measure":
        # Tracing slows every allocation, so the heap is counted from the first measurement on.
        tracemalloc.start()
        gc.collect()
        say("measured", heap=tracemalloc.get_traced_memory()[0], threads=len(os.listdir("/proc/self/task")))
    else:
        return False
    return True


def socket_path() -> str:
    return os.environ["ZKLOCK_SOCKET"]
