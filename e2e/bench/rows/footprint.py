"""What a sidecar takes from its pod."""

import contextlib
import time
from collections import defaultdict

from bench import usage
from bench.lab import Lab
from bench.results import Figures, Series, single
from harness import Sidecar, free_port, wait_until
from kubernetes import cluster

MOST_HOLDS = 3000


def idle(lab: Lab) -> Figures:
    """An idle sidecar's memory and CPU, and its memory at its limit of holds"""
    lab.define("idle", "full")
    sidecars: dict[str, Sidecar] = {}
    for role in ("holder", "next in line", "further back"):
        sidecar = sidecars[role] = lab.sidecar(f"pod-{len(sidecars)}", lock="idle", listen=f"127.0.0.1:{free_port()}")
        sidecar.wait_for(reason=None if role == "holder" else "Queued")
        # As under `zklock run`. A holder's stream is sent an event at each renewal.
        lab.cleanup.enter_context(sidecar.watch())

    def used() -> dict[str, float]:
        return {role: usage.cpu_seconds(sidecar.process.pid) for role, sidecar in sidecars.items()}

    cores: Figures = defaultdict(lambda: Series("cores"))
    memory: Figures = defaultdict(lambda: Series("bytes"))
    for _ in range(lab.size(3, 1)):
        began, before = time.monotonic(), used()
        time.sleep(lab.size(5.85, 1.2))  # whole heartbeats
        for role, after in used().items():
            cores[f"CPU, {role}"].rounds.append([(after - before[role]) / (time.monotonic() - began)])
            memory[f"resident, {role}"].rounds.append([usage.memory(sidecars[role].process.pid)])
    private = single("bytes", usage.memory(sidecars["holder"].process.pid, "RssAnon"))
    return {**cores, **memory, "of which not the program's file, holder": private, **full(lab)}


def full(lab: Lab) -> Figures:
    sidecar, count = lab.sidecar("full"), lab.size(MOST_HOLDS, 50)
    with contextlib.ExitStack() as streams:
        for key in range(count):
            body = {"locks": [{"name": "full", "key": str(key)}]}
            streams.callback(sidecar.send("POST", "/v1/holds", body, {"Accept": "text/event-stream"}).close)
        wait_until(lambda: sidecar.metrics().get('zklock_held{lock="full"}') == count, f"{count} holds")
        return {f"peak resident, {count} streamed holds": single("bytes", usage.memory(sidecar.process.pid, "VmHWM"))}


def image(lab: Lab) -> Figures:
    """The sizes of the images that the cluster runs, uncompressed"""
    archives = {"sidecar": "zklock.tar", "operator": "zklock-operator.tar"}
    return {name: single("bytes", (cluster.STATE / file).stat().st_size) for name, file in archives.items()}
