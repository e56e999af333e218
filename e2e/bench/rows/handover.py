"""From one contender's release to the next one's grant."""

import time
from functools import partial

from bench import usage, workers
from bench.lab import Lab
from bench.results import Figures, Series, alternate, single
from bench.workers import Worker, Zklock
from harness import wait_until

FIRED = [f"zk_sum_node_{event}_watch_count" for event in ("created", "deleted", "changed", "children")]


def warm_up(lab: Lab, worker: Worker) -> None:
    """Enough handovers for a JVM, the server's too, to compile their path. CPython has nothing to compile."""
    count = {"Kazoo": 300, "floor": 2000}.get(worker.name, 15_000)
    worker.ask("handover", worker.line(f"warm-{lab.logs.name}", 5), lab.size(count, 20), 0)


def pause_ms(length: int) -> int:
    """Time for the old holder to rejoin, which takes a listing of the whole queue."""
    return 5 + length // 80


def pair(lab: Lab) -> Figures:
    """Release to the successor's grant, with 2 contenders"""
    everyone, subjects = workers.everyone(lab), {}
    for worker in everyone:
        warm_up(lab, worker)
        lock = worker.line("pair", 2)
        subjects[worker.name] = partial(worker.seconds, "handover", lock, lab.size(25, 5), pause_ms(2))
    # What the two crossings of a socket add to the floor, on processors that have been idle for as long.
    zklock = everyone[0]
    crossings = ("get", *zklock.targets(1), "/healthz", lab.size(25, 5), pause_ms(2))
    subjects["an empty route on the socket"] = partial(zklock.seconds, *crossings)
    return alternate("s", subjects, lab.size(60, 2))


def queue(lab: Lab) -> Figures:
    """The same with up to 2,000, for the chart

    All the lines stand at once, so every figure has the same heartbeats in the background, and every length has the
    same pause, so the processors are as cold for each.
    """
    lengths = lab.size([2, 20, 200, 2000], [2, 6, 20])
    count, rounds = lab.size(8, 3), lab.size(20, 2)
    everyone, crowd, subjects = workers.everyone(lab), workers.curator(lab, "crowd"), {}

    def line(worker: Worker, length: int) -> str:
        """Thousands of threads slow a JVM's every wake-up, so the clients whose turn never comes are in another."""
        timed = min(length, count * (rounds + 1) + 1) if worker.name == "Curator" else length
        lock = worker.line(f"queue-{length}", timed)
        if timed < length:
            crowd.ask("crowd", lock, *crowd.targets(length - timed))
            crowd.wait_for(lock, length)
        return lock

    for worker in everyone:
        warm_up(lab, worker)
    for worker in everyone:
        # With the threads of 2,000 Kazoo clients, CPython spends both cores on its own lock.
        for length in {"floor": lengths[:1], "Kazoo": lengths[:-1]}.get(worker.name, lengths):
            # Two of zklock's own figures are compared closely, which takes more samples.
            each = count * (2 if worker.name == "zklock" else 1)
            command = ("handover", line(worker, length), each, pause_ms(lengths[-1]))
            subjects[f"{worker.name}, {length} contenders"] = partial(worker.seconds, *command)
    return alternate("s", subjects, rounds)


def watches(lab: Lab) -> Figures:
    """Watches that one release fires, and what 2,000 waiting sidecars cost the server"""
    worker, server, onlooker = Zklock(lab), lab.server, lab.onlooker()

    def fired() -> int:
        counters = dict(line.split("\t") for line in server.command("mntr").splitlines())
        return sum(int(counters[name]) for name in FIRED)

    def release(lock: str, length: int) -> tuple[int, int]:
        """How many watches fired in all, and how many of those were not the releasing session's own."""

        def all_watched() -> dict[str, set[int]] | None:
            """Each contender watches its own node, and each waiter one more."""
            found = server.watches(worker.directory(lock))
            return found if sum(map(len, found.values())) >= 2 * length - 1 else None

        watchers = wait_until(all_watched, "every contender to have set its watches", 120)
        holder = min(watchers, key=lambda path: path[-10:])
        own = onlooker.exists(holder).ephemeralOwner in watchers[holder]
        before = fired()
        worker.ask("handover", lock, 1, 50)
        total = fired() - before
        return total, total - own

    figures = {"server's live heap before": single("bytes", usage.live_heap(lab.server_pid))}
    lengths = lab.size([2, 20, 2000], [2, 20])
    for length in lengths:
        lock = worker.line("watched", length, timeout="10s")
        counts = [release(lock, length) for _ in range(lab.size(10, 3))]
        figures[f"all watches, {length} sessions"] = Series("", [[total] for total, _ in counts])
        figures[f"waiters' watches, {length} sessions"] = Series("", [[others] for _, others in counts])
    return figures | standing_cost(lab, sum(lengths))


def standing_cost(lab: Lab, sidecars: int) -> Figures:
    def totals() -> tuple[float, float, float]:
        return time.monotonic(), lab.server.counter("zk_packets_received"), usage.cpu_seconds(lab.server_pid)

    requests, cores = Series("/s"), Series("cores")
    for _ in range(lab.size(3, 1)):
        before = totals()
        time.sleep(lab.size(2.35, 1.2))
        seconds, packets, cpu = (after - earlier for after, earlier in zip(totals(), before, strict=True))
        requests.rounds.append([packets / seconds])
        cores.rounds.append([cpu / seconds])
    return {
        "sidecars standing": single("", sidecars),
        "server's requests": requests,
        "server's CPU": cores,
        "server's live heap": single("bytes", usage.live_heap(lab.server_pid)),
    }
