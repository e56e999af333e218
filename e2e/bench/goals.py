"""The goals, and what each is judged by. A missed goal is reported and fails nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bench.results import Figures, Unit

MIB = 2**20
Measure = Callable[[Figures], float]


@dataclass
class Goal:
    row: str
    what: str
    measure: Measure
    bound: Literal["at most", "under", "at least", "exactly"]
    limit: float
    unit: Unit | Literal["x"] = "x"

    def is_met(self, value: float) -> bool:
        limit = self.limit
        verdicts = {"at most": value <= limit, "under": value < limit, "at least": value >= limit}
        return verdicts.get(self.bound, value == limit)


def ratio(ours: str, theirs: str) -> Measure:
    return lambda figures: figures[ours].median / figures[theirs].median


def excess(ours: str, theirs: str) -> Measure:
    return lambda figures: figures[ours].median - figures[theirs].median


def named(figures: Figures, prefix: str) -> list[str]:
    return [name for name in figures if name.startswith(prefix)]


def largest(prefix: str) -> Measure:
    return lambda figures: max(max(figures[name].samples) for name in named(figures, prefix))


def worst_median(prefix: str) -> Measure:
    return lambda figures: max(figures[name].median for name in named(figures, prefix))


def growth(what: str) -> Measure:
    return ratio(f"{what}, 10000 locks", f"{what}, 1000 locks")


def requests_for_held(figures: Figures) -> float:
    return max(0, excess("ZooKeeper requests meanwhile", "the most that the lease sends in that time")(figures))


def tail_of_held(figures: Figures) -> float:
    return figures["held"].p99 / figures["empty route"].p99


LONG = "zklock, 2000 contenders"
RELEASED = "client-go, release on shutdown"

# fmt: off
GOALS = [
    Goal("handover", "Handover, 2 contenders, against Curator", ratio("zklock", "Curator"), "at most", 0.9),
    Goal("handover", "Handover, 2 contenders, against the floor", ratio("zklock", "floor"), "at most", 1.3),
    Goal("queue", "Handover, 2,000 contenders, against Curator",
         ratio(LONG, "Curator, 2000 contenders"), "at most", 0.33),
    Goal("queue", "Handover, 2,000 contenders, against our own at 20",
         ratio(LONG, "zklock, 20 contenders"), "at most", 1.2),
    Goal("watches", "Waiters' watches fired by one release, up to 2,000 sessions",
         largest("waiters' watches"), "exactly", 1, ""),
    Goal("acquire", "Uncontended acquire, against Curator", ratio("zklock", "Curator"), "at most", 1.0),
    Goal("keys", "Throughput of 64 callers, each on its own key, against Curator",
         ratio("zklock, own keys", "Curator, own keys"), "at least", 1.5),
    Goal("keys", "Throughput of 64 callers, a fresh key each time, against Curator",
         ratio("zklock, fresh keys", "Curator, fresh keys"), "at least", 1.5),
    Goal("held", "ZooKeeper requests for reading `held`, beyond the lease's own", requests_for_held, "exactly", 0, ""),
    Goal("held", "p99 of reading `held`, against an empty route", tail_of_held, "under", 2),
    Goal("deleted", "Pod deleted, on the stream, against client-go with release",
         ratio("zklock, stream", RELEASED), "at most", 0.15),
    Goal("deleted", "Pod deleted, wrapped command, against client-go with release",
         ratio("zklock, wrapped", RELEASED), "at most", 0.03),
    Goal("cut-off", "Holder cut off, 10 s timeout, against client-go",
         ratio("zklock, 10 s timeout", "client-go"), "at most", 0.75),
    Goal("cut-off", "Holder cut off, 4 s timeout, against client-go",
         ratio("zklock, 4 s timeout", "client-go"), "at most", 0.4),
    Goal("service", "Grant to the Service's EndpointSlice, beyond one bare label patch",
         excess("zklock, to EndpointSlice", "one bare patch, to EndpointSlice"), "under", 0.25, "s"),
    Goal("service", "Grant to the Service's traffic, beyond one bare label patch",
         excess("zklock, to traffic", "one bare patch, to traffic"), "under", 0.25, "s"),
    Goal("service", "The same with kube-proxy's `minSyncPeriod` at 100 ms",
         excess("zklock, to traffic, quick proxy", "one bare patch, to traffic, quick proxy"), "under", 0.25, "s"),
    Goal("idle", "Idle sidecar, resident", largest("resident"), "at most", 8 * MIB, "bytes"),
    Goal("idle", "Idle sidecar, CPU", worst_median("CPU"), "at most", 0.001, "cores"),
    Goal("image", "Sidecar image", largest("sidecar"), "under", 12e6, "bytes"),
    Goal("operator", "Operator, 1,000 locks and 3,000 contenders, peak resident",
         largest("peak resident"), "at most", 64 * MIB, "bytes"),
    Goal("operator", "Its API writes while nothing changes, apart from renewing its own Lease",
         largest("writes in"), "exactly", 0, ""),
    Goal("locks", "Operator, 10,000 locks, time to all Ready, against 1,000", growth("to all Ready"), "at most", 12),
    Goal("locks", "Operator, 10,000 locks, peak resident, against 1,000", growth("peak resident"), "at most", 12),
    Goal("locks", "The same for a new operator that finds the locks there: time",
         growth("to take over"), "at most", 12),
    Goal("locks", "The same: peak resident", growth("peak resident after taking over"), "at most", 12),
]
# fmt: on
