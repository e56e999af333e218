"""A counter in a fenced register, which a lock's holders increment, and Porcupine's verdict on it."""

import json
import random
import subprocess
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Literal

from faults.checker import tenures
from faults.contest import Contender, Contest
from harness import boot_time, go, in_background

# Between an increment's read and its write. Two holders are caught if they overlap for about twice as long.
WORK_SECONDS = 0.02
# The share of writes that are lost on their way, and the same again of their answers.
LOSS = 0.02

Outcome = Literal["written", "refused", "unknown"]


@dataclass(frozen=True)
class Increment:
    """Times are microseconds on the boot clock. `read` is None if the read was refused."""

    who: str
    token: int
    call: int
    returned: int
    read: int | None
    outcome: Outcome
    promised: bool = False


def verdict(history: Sequence[Increment]) -> str:
    """`Ok`, or `Illegal` and where. linearizable/main.go has the model."""
    recorded = json.dumps([asdict(each) for each in history])
    program = go.build("e2e/faults/linearizable")
    return subprocess.run([program], input=recorded, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


class Register:
    """Refuses a token below the highest that it has seen, in a read or in a write."""

    def __init__(self) -> None:
        self.value = 0
        self._highest = 0
        self._guard = threading.Lock()

    def _admits(self, token: int) -> bool:
        self._highest = max(self._highest, token)
        return token == self._highest

    def read(self, token: int) -> int | None:
        with self._guard:
            return self.value if self._admits(token) else None

    def write(self, token: int, value: int) -> Outcome:
        with self._guard:
            if not self._admits(token):
                return "refused"
            self.value = value
            return "written"


class Counter:
    """Each contender has a worker, which keeps incrementing while `token_of` gives it a token."""

    def __init__(self, contest: Contest, token_of: Callable[[Contender], int | None] = Contender.token) -> None:
        self.contest = contest
        self._token_of = token_of
        self._register = Register()
        self._increments: list[Increment] = []
        self._stopping = threading.Event()
        self._workers = [in_background(self._work, role) for role in contest.contenders]

    def _work(self, role: str) -> None:
        chance = random.Random(role)
        while not self._stopping.is_set():
            call = _microseconds()
            if token := self._token_of(self.contest[role]):
                read, outcome = self._increment(role, token, chance.random())
                self._increments.append(Increment(role, token, call, _microseconds(), read, outcome))
            if not token or read is None:
                self._stopping.wait(WORK_SECONDS)

    def _increment(self, role: str, token: int, luck: float) -> tuple[int | None, Outcome]:
        if (read := self._register.read(token)) is None:
            return None, "refused"
        # A worker whose promise ends here stalls at the worst moment: it writes once its successor has.
        while not self._stopping.wait(WORK_SECONDS):
            if self._token_of(self.contest[role]) or self._register.value != read:
                break
        if luck < LOSS:
            return read, "unknown"
        outcome = self._register.write(token, read + 1)
        return read, "unknown" if luck < 2 * LOSS else outcome

    def go_round(self) -> None:
        """Passes the lock on until everyone has finished a few increments under it."""

        def has_worked(role: str) -> bool:
            token = self._token_of(self.contest[role])
            return sum(each.token == token and each.call > began for each in self._increments) >= 10

        began = _microseconds()
        self.contest.go_round(has_worked)

    def stop(self) -> None:
        self._stopping.set()
        for worker in self._workers:
            worker.result()

    def history(self) -> list[Increment]:
        """Stops the workers, so that no write is missing from it."""
        self.stop()
        promises = tenures(self.contest.history().promises)

        def promised(each: Increment) -> bool:
            own = (promise for promise in promises if promise.grant.who == each.who)
            return any(promise.start * 1000 <= each.call and each.returned < promise.end * 1000 for promise in own)

        ordered = sorted(self._increments, key=lambda each: each.call)
        return [replace(each, promised=promised(each)) for each in ordered]


def _microseconds() -> int:
    return int(boot_time() * 1_000_000)
