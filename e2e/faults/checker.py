"""Judges what was promised for one lock. Pure: times are milliseconds on one clock, and nothing here reads it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations


@dataclass(frozen=True)
class Grant:
    who: str
    token: int | None  # None for a peer that has no tokens
    reads: bool = False


@dataclass(frozen=True)
class Promise:
    """No conflicting grant from `start` up to, but not including, `end`."""

    grant: Grant
    start: int
    end: int


@dataclass(frozen=True)
class Era:
    """One definition of the lock, or one life of ZooKeeper's data. Grants of different eras always conflict."""

    since: int = 0
    permits: int = 1


@dataclass(frozen=True)
class Violation:
    kind: str
    detail: str
    ms: int = 0


@dataclass
class History:
    eras: list[Era] = field(default_factory=lambda: [Era()])
    promises: list[Promise] = field(default_factory=list)
    # When a grant was first seen to be over.
    losses: dict[Grant, int] = field(default_factory=dict)
    # Spans in each of which someone must be granted or renewed.
    recoveries: list[tuple[int, int]] = field(default_factory=list)


def check(history: History) -> list[Violation]:
    """Everything that is wrong with a history. One with no promise at all is wrong too: it shows nothing."""
    if not history.promises:
        return [Violation("no holder", "nothing was ever promised")]
    judge = _Judge(history)
    return [*judge.overlaps(), *judge.falling_tokens(), *judge.revivals(), *judge.outages()]


def tenures(promises: list[Promise]) -> list[Promise]:
    """Joins each grant's promises where they touch, and orders the results by their start."""
    joined: list[Promise] = []
    latest: dict[Grant, int] = {}
    for promise in sorted(promises, key=lambda promise: promise.start):
        index = latest.get(promise.grant)
        if index is not None and promise.start <= joined[index].end:
            joined[index] = Promise(promise.grant, joined[index].start, max(joined[index].end, promise.end))
        else:
            latest[promise.grant] = len(joined)
            joined.append(promise)
    return joined


class _Judge:
    def __init__(self, history: History) -> None:
        self.history = history
        self.tenures = tenures(history.promises)
        self.granted_at: dict[Grant, int] = {}
        for tenure in self.tenures:
            self.granted_at.setdefault(tenure.grant, tenure.start)
        self.era = {
            grant: [era for era in history.eras if era.since <= at][-1] for grant, at in self.granted_at.items()
        }

    def conflict(self, one: Grant, other: Grant) -> bool:
        if self.era[one] != self.era[other]:
            return True
        return self.era[one].permits == 1 and not (one.reads and other.reads)

    def overlaps(self) -> Iterator[Violation]:
        running: list[Promise] = []
        for new in self.tenures:
            if new.end <= new.start:
                continue
            running = [old for old in running if old.end > new.start]
            rivals = [old for old in running if self.conflict(old.grant, new.grant)]
            if not rivals and 1 < self.era[new.grant].permits <= len(running):
                rivals = running
            if rivals:
                ms = min(promise.end for promise in [*rivals, new]) - new.start
                yield Violation("overlap", f"{new} began during {rivals}", ms)
            running = [*running, new]

    def falling_tokens(self) -> Iterator[Violation]:
        for earlier, later in combinations(self.granted_at, 2):
            if earlier.token is None or later.token is None:
                continue
            # Grants that may stand side by side may also be noticed in either order.
            ordered = self.conflict(earlier, later) or earlier.who == later.who
            if later.token == earlier.token or (ordered and later.token < earlier.token):
                yield Violation("token", f"{later} came after {earlier}")

    def revivals(self) -> Iterator[Violation]:
        revived = {
            promise.grant
            for promise in self.history.promises
            if promise.grant.token is not None and promise.start > self.history.losses.get(promise.grant, promise.start)
        }
        for grant in revived:
            yield Violation("revival", f"{grant} was promised again after it ended at {self.history.losses[grant]}")

    def outages(self) -> Iterator[Violation]:
        for healed, deadline in self.history.recoveries:
            if not any(healed <= promise.start <= deadline for promise in self.history.promises):
                yield Violation("no holder", f"no promise within {deadline - healed} ms of the healing at {healed}")
