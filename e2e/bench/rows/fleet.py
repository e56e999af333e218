"""Thousands of sidecars as a cluster has them: three to a lock."""

import contextlib
import itertools
import math
import os
import signal
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bench import usage
from bench.lab import Lab, say
from bench.results import DISTANCES, Figures, Series, Unit, measured_at, single
from bench.rows.uncontended import HEARTBEAT
from harness import Sidecar, wait_until

REPLICAS = 3
TIMEOUT = 10
PATIENCE = 120
# Linux gives such a process 1/45 of the weight of an ordinary one.
SIDECAR_NICENESS = 17
APART = "2 ms apart"
# A killed leader's connections are closed at once. One that hangs is silent, as it is when its node dies.
DEATHS = {"the leader is killed": signal.SIGKILL, "the leader hangs": signal.SIGSTOP}


class Fleet:
    def __init__(self, lab: Lab, servers: Sequence[str]) -> None:
        """Starts a sidecar for each connect string. They use the takeover, as those of wrapped pods do."""
        self.locks = [f"{lab.logs.name}-{number}" for number in range(math.ceil(len(servers) / REPLICAS))]
        lab.define(*self.locks)
        self.sidecars = lab.sidecars(
            [
                {"name": f"pod-{number}", "lock": lock, "servers": each, "takeover": True}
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


def _lost(holders: dict[Sidecar, str]) -> int:
    """A lost grant never returns, so a holder that has the same token has held throughout."""
    statuses = [(sidecar.status(), token) for sidecar, token in holders.items()]
    return sum(not status["held"] or status["token"] != token for status, token in statuses)


def sizing(lab: Lab) -> Iterator[Figures]:
    """What 1,000 sidecars cost each server, when their holders use the takeover"""
    ensemble, count = lab.ensemble, lab.size(1000, 18)
    heap_before = usage.live_heap(ensemble.leader.pid)
    Fleet(lab, [ensemble.targets[number % 3] for number in range(count)]).wait_steady()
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


def _yield_to_the_servers(sidecar: Sidecar) -> None:
    """A node shares its cores by requests, and the chart's are 50 to 1. As one of 500 equals, a server would starve."""
    os.setpriority(os.PRIO_PGRP, sidecar.process.pid, SIDECAR_NICENESS)
    # Where Linux groups processes by session, it heeds only the group's niceness.
    with contextlib.suppress(FileNotFoundError):
        Path(f"/proc/{sidecar.process.pid}/autogroup").write_text(str(SIDECAR_NICENESS))


def _gather_at_the_leader(lab: Lab, fleet: Fleet) -> None:
    """Leaves two followers that have only just started, so that Java has compiled none of their code for clients."""
    ensemble = lab.ensemble
    ensemble.start()
    leader, followers = ensemble.leader, ensemble.servers[:-1]
    with lab.network.refusing([server.secure.port for server in followers]):
        for server in followers:
            server.kill()
            ensemble.start()
        wait_until(
            lambda: leader.secure_connections().count("sid=") >= len(fleet.sidecars), "all to be there", PATIENCE, 1
        )
        fleet.wait_steady()
    assert ensemble.leader is leader, "ZooKeeper's leader changed with no fault"


def _lose_the_leader(lab: Lab, fleet: Fleet, how: signal.Signals) -> dict[str, tuple[Unit, float]]:
    *followers, leader = lab.ensemble.servers

    def connections(sidecar: Sidecar) -> int:
        return sidecar.process.output().count("connected to ZooKeeper")

    def session_losses() -> float:
        return sum(sidecar.metrics()["zklock_session_losses_total"] for sidecar in fleet.sidecars)

    def cpu() -> float:
        return sum(usage.cpu_seconds(server.pid) for server in followers)

    def wait_back(sidecars: Iterable[Sidecar]) -> float:
        for sidecar in sidecars:
            while connections(sidecar) == before[sidecar] and time.monotonic() < died + PATIENCE:
                time.sleep(0.05)
        return time.monotonic() - died

    # A sidecar that has just connected has a longer lease. A machine that is too small loses holders with no fault.
    holders = fleet.wait_steady()
    time.sleep(TIMEOUT / 2)
    lost_with_no_fault = _lost(holders)
    holders = fleet.wait_steady()
    before = {sidecar: connections(sidecar) for sidecar in fleet.sidecars}
    losses_before, cpu_before = session_losses(), cpu()

    assert leader.process
    leader.process.signal(how)
    died = time.monotonic()
    holders_back, all_back, spent = wait_back(holders), wait_back(fleet.sidecars), cpu() - cpu_before
    # A holder that could not renew has lost its lock by then.
    time.sleep(max(0, died + TIMEOUT - time.monotonic()))
    lost = _lost(holders)
    leader.kill()
    return {
        "holders that lose their lock with no fault, before": ("", lost_with_no_fault),
        "holders that lose their lock as": ("", lost),
        "sessions lost, the waiters' included, as": ("", session_losses() - losses_before),
        "until the holders are back, after": ("s", holders_back),
        "until all are back, after": ("s", all_back),
        "CPU of the other two servers until then, after": ("s", spent),
    }


def reconnect(lab: Lab) -> Iterator[Figures]:
    """ZooKeeper's leader dies under 500 sidecars, and they all move to two cold servers"""
    ensemble, count = lab.ensemble, lab.size(500, 18)
    with lab.network.refusing([server.secure.port for server in ensemble.servers[:-1]]):
        fleet = Fleet(lab, [",".join(ensemble.targets)] * count)
    for sidecar in fleet.sidecars:
        _yield_to_the_servers(sidecar)
    yield {"sidecars": single("", count), "holders": single("", len(fleet.wait_steady()))}

    for death, how in DEATHS.items():
        figures: Figures = {}
        for _ in range(lab.size(3, 1)):
            _gather_at_the_leader(lab, fleet)
            say(f"  {death}")
            with lab.network.delayed(DISTANCES[APART]):
                for name, (unit, value) in _lose_the_leader(lab, fleet, how).items():
                    figures.setdefault(measured_at(f"{name} {death}", APART), Series(unit)).rounds.append([value])
        yield figures
