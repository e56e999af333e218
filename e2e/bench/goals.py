"""The goals, and what each is judged by. A missed goal is reported and fails nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bench.results import Figures, Unit
from bench.rows import cut_off
from bench.vanishing import COMMAND, PROMISE

MIB = 2**20
Measure = Callable[[Figures], float]
Bound = Literal["at most", "under", "at least", "exactly", "none"]


@dataclass
class Goal:
    row: str
    what: str
    measure: Measure
    bound: Bound
    limit: float = 0
    unit: Unit | Literal["x"] = "x"

    def is_met(self, value: float) -> bool:
        limit = self.limit
        verdicts = {"at most": value <= limit, "under": value < limit, "at least": value >= limit, "none": True}
        return verdicts.get(self.bound, value == limit)


def ratio(ours: str, theirs: str) -> Measure:
    return lambda figures: figures[ours].median / figures[theirs].median


def excess(ours: str, theirs: str) -> Measure:
    return lambda figures: figures[ours].median - figures[theirs].median


def named(figures: Figures, prefix: str) -> list[str]:
    names = [name for name in figures if name.startswith(prefix)]
    if not names:
        raise KeyError(prefix)
    return names


def worst(*measures: Measure) -> Measure:
    return lambda figures: max(measure(figures) for measure in measures)


def median(name: str) -> Measure:
    return lambda figures: figures[name].median


def handover(length: int, peer: str, subject: str = "zklock") -> Measure:
    return ratio(f"{subject}, {length} contenders", f"{peer}, {length} contenders")


def blocked(timeout: int, peer: str) -> Measure:
    return ratio(*(cut_off.figure(cut_off.BLOCKED, subject, timeout) for subject in (WRAPPED, peer)))


def library(*forms: str) -> Measure:
    return worst(*(ratio(f"{form}, library", f"{form}, bare") for form in forms))


def largest(prefix: str) -> Measure:
    return lambda figures: max(max(figures[name].samples) for name in named(figures, prefix))


def worst_median(prefix: str) -> Measure:
    return lambda figures: max(figures[name].median for name in named(figures, prefix))


def growth(what: str) -> Measure:
    return ratio(f"{what}, 10000 locks", f"{what}, 1000 locks")


def herd(figures: Figures) -> float:
    """The worst of the ratios to the figure for 10 permits on as many sidecars."""
    return max(
        figures[name].median / figures[f"{name.rpartition(', ')[0]}, 10 permits"].median
        for name in named(figures, "from ZooKeeper")
    )


def requests_for_held(figures: Figures) -> float:
    return max(0, excess("ZooKeeper requests meanwhile", "the most that the lease sends in that time")(figures))


def tail_of_held(figures: Figures) -> float:
    return figures["held"].p99 / figures["empty route"].p99


LONG = "zklock, 2000 contenders"
RELEASED = "client-go, release on shutdown"
WRAPPED = "zklock, wrapped"
HANDOVER_PEERS: list[tuple[str, str, tuple[Bound, float]]] = [
    ("the floor", "floor", ("at most", 1.25)),
    ("Curator", "Curator", ("under", 1)),
    ("etcd", "etcd", ("under", 1)),
]

# fmt: off
# Judged once on loopback, and once with the delay.
AT_EACH_DISTANCE = [
    *(Goal("handover", f"Handover, the worst of 2, 3 and 10 contenders, {how}, against {name}",
           worst(*(handover(length, peer, subject) for length in (2, 3, 10))), *bound)
      for subject, how in (("zklock with takeover", "with the takeover"), ("zklock", "without it"))
      for name, peer, bound in HANDOVER_PEERS),
    Goal("queue", "Handover, 2,000 contenders, against Curator", handover(2000, "Curator"), "none"),
    Goal("queue", "The same, against our own at 20", ratio(LONG, "zklock, 20 contenders"), "at most", 1.2),
    Goal("acquire", "Uncontended acquire, against Curator", ratio("zklock", "Curator"), "at most", 0.9),
    Goal("keys", "Throughput of 64 callers on their own keys, against Curator",
         ratio("zklock, own keys", "Curator, own keys"), "none"),
    Goal("keys", "The same with a fresh key each time",
         ratio("zklock, fresh keys", "Curator, fresh keys"), "at least", 1.5),
    Goal("semaphore", "Throughput of a semaphore of 50 with 2,000 waiters, against Curator",
         ratio("zklock", "Curator"), "at least", 1),
    Goal("sizing", "Quorum writes for 1,000 pods whose holders use the takeover",
         median("quorum writes"), "at most", 1.2 * 520, "/s"),
    Goal("libraries", "Go's library, against bare requests", library("go"), "at most", 1.2),
    Goal("libraries", "Python's, in its slower form", library("python", "python-asyncio"), "at most", 1.2),
    Goal("libraries", "Java's, in its slower form", library("java", "java-closeable"), "at most", 1.2),
    Goal("libraries", "Node's", library("node"), "at most", 1.2),
    Goal("libraries", "Java's library, against Curator", ratio("java, library", "Curator"), "none"),
    Goal("libraries", "Python's library, against Kazoo", ratio("python, library", "Kazoo"), "none"),
]

OTHERS = [
    Goal("node-death", "A wrapped holder's node dies, to the next command's start",
         median(f"{COMMAND}, with a follower"), "at most", 6.5, "s"),
    Goal("node-death", "The same, with ZooKeeper's leader on that node",
         median(f"{COMMAND}, with a leader"), "at most", 7.5, "s"),
    Goal("node-death", "From the end of its last promise to that start, in the slower of the two cases",
         worst_median(PROMISE), "at most", 0.5, "s"),
    Goal("killed", "Its sidecar is killed, to the next command's start", median(COMMAND), "at most", 6.5, "s"),
    *(Goal("cut-off", f"It is cut off, against client-go, both with a timeout of {timeout} s",
           blocked(timeout, "client-go"), "at most", 0.65) for timeout in cut_off.TIMEOUTS),
    *(Goal("cut-off", f"It is cut off, against etcd's election, both with a timeout of {timeout} s",
           blocked(timeout, "etcd"), "none") for timeout in cut_off.TIMEOUTS),
    Goal("cut-off", "The longest stall that its command outlasts, at a timeout of 10 s",
         median(cut_off.figure(cut_off.OUTLASTED, WRAPPED, 10)), "at least", 4, "s"),
    Goal("reconnect", "Holders that lose their lock as ZooKeeper's leader is killed under 500 sidecars, 2 ms apart",
         largest("holders that lose their lock as the leader is killed"), "exactly", 0, ""),
    Goal("reconnect", "The same as it hangs",
         largest("holders that lose their lock as the leader hangs"), "exactly", 0, ""),
    Goal("handover", "Quorum writes between release and grant, with 2, 3 or 10 contenders",
         worst_median("quorum writes, zklock"), "exactly", 1, ""),
    Goal("queue", "The same with 20 or 2,000", worst_median("quorum writes, zklock"), "exactly", 1, ""),
    Goal("queue", "Waiters woken by one release, with 20 or 2,000", largest("waiters woken, zklock"), "exactly", 1, ""),
    Goal("idle", "Idle sidecar with TLS, resident", largest("resident"), "at most", 8 * MIB, "bytes"),
    Goal("idle", "Idle sidecar with TLS, CPU", worst_median("CPU"), "at most", 0.001, "cores"),
    Goal("crowd", "Bytes for 2,000 callers of a semaphore, at 50 or 1,000 permits, against 10", herd, "at most", 3),
    Goal("crowd", "Sidecar with 3,000 streams on one lock, through a reconnect, peak resident",
         largest("peak resident"), "under", 100 * MIB, "bytes"),
    Goal("held", "ZooKeeper requests for reading `held`, beyond the lease's own", requests_for_held, "exactly", 0, ""),
    Goal("held", "p99 of reading `held`, against an empty route", tail_of_held, "under", 2),
    Goal("forward", "A request that a standby forwards, kept alive, against HAProxy",
         ratio("standby, kept alive", "HAProxy, kept alive"), "at most", 1.3),
    Goal("forward", "The same with a new connection for each",
         ratio("standby, new connection", "HAProxy, new connection"), "at most", 1.3),
    Goal("deleted", "Pod deleted, on the stream, against client-go with release",
         ratio("zklock, stream", RELEASED), "at most", 0.15),
    Goal("deleted", "Pod deleted, wrapped command, against client-go with release",
         ratio(WRAPPED, RELEASED), "at most", 0.03),
    Goal("service", "Labelled Service, step-down: time with no pod, against the role label's",
         ratio("labelled Service, with no pod", "role label, with no pod"), "at most", 0.1),
    Goal("service", "Labelled Service: grant to traffic, beyond one bare label patch",
         excess("labelled Service, to traffic", "one bare patch, to traffic"), "under", 0.25, "s"),
    Goal("service-deleted", "Labelled Service, pod deleted: time with no pod, against the role label's",
         ratio("labelled Service, with no pod", "role label, with no pod"), "at most", 0.5),
    Goal("service", "Role label: grant to the EndpointSlice, beyond one bare label patch",
         excess("role label, to EndpointSlice", "one bare patch, to EndpointSlice"), "under", 0.25, "s"),
    Goal("service", "Role label: grant to traffic, beyond one bare label patch",
         excess("role label, to traffic", "one bare patch, to traffic"), "under", 0.25, "s"),
    Goal("service", "The same with kube-proxy's `minSyncPeriod` at 100 ms",
         excess("role label, to traffic, quick proxy", "one bare patch, to traffic, quick proxy"), "under", 0.25, "s"),
    Goal("image", "Sidecar image", largest("sidecar"), "under", 12e6, "bytes"),
    Goal("admission", "Admission with a cached entrypoint, beyond one with no look-up",
         excess("cached entrypoint", "no look-up"), "under", 0.01, "s"),
    Goal("operator", "Operator, 1,000 locks and 3,000 contenders, peak resident",
         largest("peak resident"), "at most", 64 * MIB, "bytes"),
    Goal("operator", "Its API writes while nothing changes, apart from renewing its own Lease",
         largest("writes in"), "exactly", 0, ""),
    Goal("locks", "Operator, 10,000 locks, time to all Ready, against 1,000", growth("to all Ready"), "at most", 12),
    Goal("locks", "Operator, 10,000 locks, peak resident, against 1,000", growth("peak resident"), "at most", 12),
    Goal("locks", "The same for a new operator that finds the locks there: time",
         growth("to take over"), "at most", 12),
    Goal("locks", "The same: peak resident", growth("peak resident after taking over"), "at most", 12),
    Goal("node-death", "A node dies, to the next holder's traffic", worst_median("to traffic"), "at most", 10.5, "s"),
    Goal("node-death", "The same, to the last refusal of a pod", largest("that pod is refused"), "at most", 15, "s"),
]
# fmt: on
