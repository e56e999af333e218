"""What an application pays when nobody is in its way."""

import math
import re
import time
from collections import defaultdict
from functools import partial

from bench import usage, workers
from bench.lab import Lab
from bench.results import Figures, Series, alternate, single
from bench.workers import Worker, Zklock

CALLERS = 64
# At the default timeout, the lease sends two requests this often.
HEARTBEAT = 3.5 / 3


def acquire(lab: Lab) -> Figures:
    """Acquiring a free lock"""
    subjects = {}
    for worker in workers.everyone(lab):
        command = ("acquire", worker.lock("free"), *worker.targets(1))
        worker.ask(*command, lab.size({"Kazoo": 300, "floor": 2000}.get(worker.name, 15_000), 20))
        subjects[worker.name] = partial(worker.seconds, *command, lab.size(300, 20))
    return alternate("s", subjects, lab.size(11, 2))


def keys(lab: Lab) -> Figures:
    """Acquiring and releasing distinct keys, with 64 callers in one application"""
    costs: Figures = defaultdict(lambda: Series("s"))

    def rate(worker: Worker, lock: str, target: str, kind: str, millis: int) -> list[float]:
        def used() -> dict[str, float]:
            return {"server": usage.cpu_seconds(lab.server_pid), "client": sum(map(usage.cpu_seconds, worker.pids))}

        before = used()
        done, nanoseconds = worker.ask("cycle", lock, target, CALLERS, millis, kind)
        for side, after in used().items():
            costs[f"CPU for each, {side} side, {worker.name}, {kind} keys"].rounds.append(
                [(after - before[side]) / done]
            )
        return [done / nanoseconds * 1e9]

    figures: Figures = {}
    rounds = lab.size(21, 2)
    everyone = [(worker, worker.lock("keyed"), worker.targets(1)[0]) for worker in workers.everyone(lab)]
    # Fresh keys come last, since the peers leave a directory behind for each.
    for kind in ("own", "fresh"):
        for worker, lock, target in everyone:
            rate(worker, lock, target, kind, lab.size({"Kazoo": 200, "floor": 500}.get(worker.name, 4000), 100))
        subjects = {
            f"{worker.name}, {kind} keys": partial(rate, worker, lock, target, kind, lab.size(400, 100))
            for worker, lock, target in everyone
        }
        figures |= alternate("/s", subjects, rounds)
    return figures | {name: Series("s", series.rounds[-rounds:]) for name, series in costs.items()}


def held(lab: Lab) -> Figures:
    """Reading `held`, beside an empty route on the same socket"""
    worker, onlooker = Zklock(lab), lab.onlooker()
    lock = worker.lock("read")
    sidecar = lab.sidecar("reader", lock=lock)
    sidecar.wait_held()
    (node,) = onlooker.get_children(worker.directory(lock))
    session = onlooker.exists(f"{worker.directory(lock)}/{node}").ephemeralOwner
    count, rounds = lab.size(2000, 100), lab.size(41, 3)

    def received() -> int:
        return int(re.findall(rf"recved=(\d+),\S*sid={session:#x},", lab.server.command("cons"))[0])

    routes = {"held": sidecar.route("/held"), "empty route": "/healthz"}
    subjects = {name: partial(worker.seconds, "get", sidecar.socket, route, count, 0) for name, route in routes.items()}
    began, before = time.monotonic(), received()
    figures = alternate("s", subjects, rounds)
    requests = received() - before
    heartbeats = 2 * math.ceil((time.monotonic() - began) / HEARTBEAT)
    return figures | {
        "ZooKeeper requests meanwhile": single("", requests),
        "the most that the lease sends in that time": single("", heartbeats),
    }
