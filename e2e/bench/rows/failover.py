"""A holder's pod is deleted or its sidecar is killed, and one of two standbys takes over.

A failover is mostly waiting, so each subject has several groups of pods, whose waits overlap. Random pauses keep the
faults out of step with anyone's polling and heartbeats.
"""

import os
import random
import signal
import socket
import struct
import time
from functools import partial

from bench.groups import SETTLING_SECONDS, Grant, Group, Stage, fill
from bench.lab import Lab
from bench.results import Figures, Series, in_turn
from bench.vanishing import COMMAND, PROMISE, Vanishing
from harness import Client, wait_until
from kubernetes.namespace import SLOW


def deleted(lab: Lab) -> Figures:
    """A pod is deleted: from its application's exit to the next one's grant"""
    stage, width = Stage(lab), lab.size(6, 1)
    subjects = {
        "client-go, no release": [Group(stage, "lease") for _ in range(lab.size(2, 1))],
        "client-go, release on shutdown": [Group(stage, "released lease") for _ in range(width)],
        "zklock, stream": [Group(stage, "stream") for _ in range(width)],
        "zklock, wrapped": [Group(stage, "wrapped") for _ in range(width)],
    }
    figures = {name: Series("s") for name in subjects}

    def delete_holder(group: Group) -> tuple[Grant, float]:
        # The pause also lets the kubelet finish with the last pod.
        time.sleep(random.uniform(0.5, 0.9))
        old = group.wait_grant()
        group.delete(old.pod)
        return old, wait_until(partial(stage.noted, old.pod, "exit"), f"{old.pod} to exit", SLOW, interval=0.1)

    slowest, *rest = subjects
    for turn in range(lab.size(4, 1)):
        fill([group for groups in subjects.values() for group in groups])
        time.sleep(random.uniform(1, 2))
        # The others all fit into the wait for an unreleased Lease.
        ends = {name: [delete_holder(group) for group in subjects[name]] for name in [slowest, *in_turn(rest, turn)]}
        for name, groups in subjects.items():
            gaps = [group.wait_grant(old.at).at - end for group, (old, end) in zip(groups, ends[name], strict=True)]
            figures[name].rounds.append(gaps)
    return figures


def _server_process(client: Client) -> int:
    credentials = struct.Struct("iII")
    with client.connect() as connection:
        pid, _, _ = credentials.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, credentials.size))
    return int(pid)


def killed(lab: Lab) -> Figures:
    """A wrapped holder's sidecar is killed: from then to the next command's start"""
    stage = Stage(lab)
    groups = [Group(stage, "wrapped") for _ in range(lab.size(6, 1))]
    figures = {name: Series("s") for name in (COMMAND, PROMISE)}

    def kill(holder: Vanishing) -> float:
        time.sleep(random.uniform(0, 0.6))
        os.kill(_server_process(holder.sidecar), signal.SIGKILL)
        return time.time()

    for _ in range(lab.size(3, 1)):
        fill(groups)
        time.sleep(SETTLING_SECONDS)
        holders = [Vanishing(group) for group in groups]
        kills = [kill(holder) for holder in holders]
        times = [holder.times(at) for holder, at in zip(holders, kills, strict=True)]
        for name, series in figures.items():
            series.rounds.append([each[name] for each in times])
        for group, holder in zip(groups, holders, strict=True):
            group.delete(holder.holder.pod)
    return figures
