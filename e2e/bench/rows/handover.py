"""From one contender's release to the next one's grant.

All the lines of a row stand at once and take turns, one handover each. So every subject has the same heartbeats in the
background, the same noise, and processors that are as cold.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

from bench import counts, workers
from bench.lab import Lab, say
from bench.results import Figures, alternate
from bench.workers import Curator, Worker, ZklockByAddress, ZklockWithTakeover

# etcd attends to a new watch only every 100 ms, so a lock that is held for less than this is slow to hand over.
ETCD_WATCH_SECONDS = 0.12


@dataclass
class Line:
    worker: Worker
    lock: str
    length: int
    last_handover: float = field(default_factory=time.monotonic)

    def hand_over(self, round_trip_ms: int) -> list[float]:
        time.sleep(max(0, self.last_handover + ETCD_WATCH_SECONDS - time.monotonic()))
        # Time for the old holder to rejoin, which takes several requests and a listing of the whole queue.
        pause_ms = 8 + 8 * round_trip_ms + self.length // 60
        samples = self.worker.seconds("handover", self.lock, 1, pause_ms)
        self.last_handover = time.monotonic()
        return samples


def _name(worker: Worker, length: int) -> str:
    return f"{worker.name}, {length} contenders"


def _time(lines: Mapping[str, Line], rounds: int, turns: int, round_trip_ms: int) -> Figures:
    return alternate("s", {name: partial(line.hand_over, round_trip_ms) for name, line in lines.items()}, rounds, turns)


def _count(lab: Lab, lines: Mapping[str, Line], names: list[str], times: int) -> Figures:
    return counts.count(lab, {name: (lines[name].worker, lines[name].lock) for name in names}, times)


def short(lab: Lab) -> Iterator[Figures]:
    """Release to the successor's grant, with 2, 3 and 10 contenders"""
    with_takeover, by_address = ZklockWithTakeover(lab), ZklockByAddress(lab)
    everyone = [*workers.everyone(lab), with_takeover]
    for worker in everyone:
        worker.warm_up_handover()
    wanted = [(worker, length) for length in (2, 3, 10) for worker in everyone] + [(by_address, 2)]
    lines = {_name(worker, length): Line(worker, worker.line(length), length) for worker, length in wanted}

    def measure(round_trip_ms: int) -> Figures:
        return _time(lines, lab.size(10, 2), lab.size(6 if round_trip_ms else 12, 2), round_trip_ms)

    yield from lab.at_each_distance(measure)
    # The servers count all watches together, and each renewal fires one.
    for sidecar in with_takeover.sidecars:
        sidecar.process.kill()
    # Curator's counts are known, so they show whether the counting is right.
    counted = [name for name in lines if name.startswith("zklock,")] + ["Curator, 3 contenders"]
    yield _count(lab, lines, counted, lab.size(7, 3))


def long(lab: Lab) -> Iterator[Figures]:
    """The same with 2, 20 and 2,000, for the chart"""
    lengths = lab.size([2, 20, 2000], [2, 6, 30])
    rounds, turns = lab.size(6, 2), lab.size(6, 2)
    everyone, other_jvm = workers.everyone(lab), Curator(lab, "crowd")
    # The contenders whose turn comes, at two distances.
    timed = 2 * (rounds * turns + 1) + 1

    def line(worker: Worker, length: int) -> Line:
        say(f"  lining up {_name(worker, length)}")
        if worker.name == "zklock" or length <= timed:
            return Line(worker, worker.line(length), length)
        # The peers' other contenders share connections, which saves minutes and adds nothing to a handover. Curator's
        # are in another JVM, since thousands of threads slow its every wake-up.
        lock = worker.line(timed, "long")
        crowd = other_jvm if worker.name == "Curator" else worker
        crowd.ask("crowd", lock, *crowd.targets(length - timed))
        worker.wait_for(lock, length)
        return Line(worker, lock, length)

    for worker in everyone:
        worker.warm_up_handover()
    # The floor has no queue. With the threads of 2,000 Kazoo clients, CPython spends both cores on its own lock.
    longest = {"floor": lengths[0], "Kazoo": lengths[1]}
    wanted = [(each, length) for length in lengths for each in everyone if length <= longest.get(each.name, length)]
    # Its sidecars' heartbeats would slow the lining up of the others.
    wanted.sort(key=lambda each: _name(*each) == f"zklock, {lengths[-1]} contenders")
    lines = {_name(worker, length): line(worker, length) for worker, length in wanted}
    yield from lab.at_each_distance(partial(_time, lines, rounds, turns))
    yield _count(lab, lines, [f"zklock, {length} contenders" for length in lengths[1:]], lab.size(7, 3))
