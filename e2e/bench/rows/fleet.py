"""Thousands of sidecars as a cluster has them: three to a lock."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator, Sequence

from bench import usage
from bench.ensembles import Server
from bench.lab import Lab, say
from bench.results import Figures, Series, single
from bench.rows.uncontended import HEARTBEAT
from harness import Sidecar, wait_until

REPLICAS = 3
# At the default timeout, the heartbeats of 2,000 sidecars would fill two cores by themselves.
RECONNECT_TIMEOUT = 40
PATIENCE = 120
WARM_UP_SIDECARS = 300


class Fleet:
    def __init__(self, lab: Lab, servers: Sequence[str], takeover: bool = False, **definition: object) -> None:
        """Starts a sidecar for each connect string."""
        self.locks = [f"{lab.logs.name}-{number}" for number in range(math.ceil(len(servers) / REPLICAS))]
        lab.define(*self.locks, **definition)
        self.sidecars = lab.sidecars(
            [
                {"name": f"pod-{number}", "lock": lock, "servers": each, "takeover": takeover}
                for number, (each, lock) in enumerate(zip(servers, itertools.cycle(self.locks)))
            ]
        )

    def wait_steady(self) -> dict[Sidecar, str]:
        """Waits until every lock has a holder and the rest are queued, and returns the holders with their tokens."""

        def holders() -> dict[Sidecar, str] | None:
            statuses = {sidecar: sidecar.status() for sidecar in self.sidecars}
            tokens = {sidecar: status["token"] for sidecar, status in statuses.items() if status["held"]}
            queued = sum(status["reason"] == "Queued" for status in statuses.values())
            return tokens if len(tokens) == len(self.locks) and len(tokens) + queued == len(statuses) else None

        return wait_until(holders, "every lock to be held, and the other sidecars to be queued", PATIENCE, interval=1)


def _lost(holders: dict[Sidecar, str]) -> Series:
    """A lost grant never returns, so a holder that has the same token has held throughout."""
    statuses = [(sidecar.status(), token) for sidecar, token in holders.items()]
    return single("", sum(not status["held"] or status["token"] != token for status, token in statuses))


def sizing(lab: Lab) -> Iterator[Figures]:
    """What 1,000 sidecars cost each server, when their holders use the takeover"""
    ensemble, count = lab.ensemble, lab.size(1000, 18)
    heap_before = usage.live_heap(ensemble.leader.pid)
    Fleet(lab, [ensemble.targets[number % 3] for number in range(count)], takeover=True).wait_steady()
    heap = usage.live_heap(ensemble.leader.pid) - heap_before
    yield {"sidecars": single("", count), "live heap that they add to the leader": single("bytes", heap)}

    def totals() -> dict[str, float]:
        *followers, leader = map(usage.cpu_seconds, ensemble.pids)
        return {
            "requests": ensemble.total("zk_packets_received"),
            "quorum writes": ensemble.last_zxid(),
            "CPU, leader": leader,
            "CPU, each follower": sum(followers) / len(followers),
        }

    def measure(_round_trip_ms: int) -> Figures:
        figures: Figures = {}
        for _ in range(lab.size(3, 1)):
            began, before = time.monotonic(), totals()
            time.sleep(lab.size(6, 2) * HEARTBEAT)
            seconds = time.monotonic() - began
            for name, after in totals().items():
                series = figures.setdefault(name, Series("cores" if name.startswith("CPU") else "/s"))
                series.rounds.append([(after - before[name]) / seconds])
        return figures

    # The servers' compilers are still at work on what the sidecars' arrival made hot.
    time.sleep(lab.size(8, 0))
    yield from lab.at_each_distance(measure)


def _warm_up(lab: Lab, servers: Sequence[Server]) -> None:
    """A server in use has had sidecars of its own, and Java has compiled the code for their handshakes."""
    targets = [server.secure.address for server in servers] * lab.size(WARM_UP_SIDECARS, 2)
    for sidecar in lab.sidecars([{"name": "warm-up", "servers": target} for target in targets]):
        sidecar.process.kill()


def reconnect(lab: Lab) -> Iterator[Figures]:
    """The server of 2,000 sidecars dies, and they all move to the other two"""
    ensemble, count = lab.ensemble, lab.size(2000, 18)
    # A holder that cannot renew has lost its lock by the end of this.
    timeout = lab.size(RECONNECT_TIMEOUT, 10)

    def only(chosen: Server) -> contextlib.AbstractContextManager[None]:
        return lab.network.refusing([server.secure.port for server in ensemble.servers if server is not chosen])

    def sessions(server: Server) -> int:
        return server.secure_connections().count("sid=")

    def connections(sidecar: Sidecar) -> int:
        return sidecar.process.output().count("connected to ZooKeeper")

    def session_losses() -> float:
        return sum(sidecar.metrics()["zklock_session_losses_total"] for sidecar in fleet.sidecars)

    _warm_up(lab, ensemble.servers[1:])
    with only(ensemble.servers[0]):
        fleet = Fleet(lab, [",".join(ensemble.targets)] * count, session_timeout=f"{timeout}s")
        fleet.wait_steady()

    def measure(_round_trip_ms: int) -> Figures:
        restarted = [server for server in ensemble.servers if not (server.process and server.process.running())]
        ensemble.start()
        _warm_up(lab, restarted)
        doomed = max(ensemble.servers[:-1], key=sessions)
        others = [server for server in ensemble.servers if server is not doomed]
        with only(doomed):
            wait_until(lambda: sessions(doomed) >= count, "all to be there", PATIENCE, 1)
            holders = fleet.wait_steady()
        # On a machine that is too small, holders lose their locks with no fault at all.
        time.sleep(timeout / 4)
        figures = {"holders": single("", len(holders)), "holders that lose their lock with no fault": _lost(holders)}
        losses_before = session_losses()
        holders = fleet.wait_steady()
        before = {sidecar: connections(sidecar) for sidecar in fleet.sidecars}
        cpu_before = sum(usage.cpu_seconds(server.pid) for server in others)

        say("  killing their server")
        doomed.kill()
        died, absent = time.monotonic(), list(fleet.sidecars)
        while absent and time.monotonic() < died + PATIENCE:
            if connections(absent[-1]) > before[absent[-1]]:
                absent.pop()
            else:
                time.sleep(0.05)
        figures[f"until all are back, or {PATIENCE} s"] = single("s", time.monotonic() - died)
        cpu = sum(usage.cpu_seconds(server.pid) for server in others) - cpu_before
        figures["CPU of the other two servers meanwhile"] = single("s", cpu)
        time.sleep(max(0, died + timeout - time.monotonic()))
        figures["holders that lose their lock as the server dies"] = _lost(holders)
        return figures | {"sessions lost, the waiters' included": single("", session_losses() - losses_before)}

    yield {"sidecars": single("", count)}
    yield from lab.at_each_distance(measure)
