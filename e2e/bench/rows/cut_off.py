"""What a timeout costs and what it buys: how long a silent holder blocks the rest, and how long a stall it outlasts.

Either is easy to win alone, so the same groups of pods are put to both. Their waits overlap, and random pauses keep the
faults out of step with anyone's polling and heartbeats.
"""

import contextlib
import os
import random
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from bench import links
from bench.groups import ETCD, SETTLING_SECONDS, Grant, Group, Kind, Stage, fill
from bench.lab import Lab
from bench.results import Figures, Series
from harness import Process, in_background

TIMEOUTS = (10, 4)
SUBJECTS: dict[str, Kind] = {
    "zklock, wrapped": "wrapped",
    "zklock, stream": "stream",
    "client-go": "lease",
    "etcd": "etcd",
}
BLOCKED, OUTLASTED = "blocked", "longest stall outlasted"

Subjects = Mapping[str, list[Group]]


def figure(what: str, subject: str, timeout: int) -> str:
    return f"{what}, {subject}, {timeout} s timeout"


def _start_etcd(lab: Lab) -> None:
    """One member with no TLS and no fsync, like the one behind client-go's Leases."""
    data = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
    argv = [
        *(os.environ["BENCH_ETCD"], f"--data-dir={data}", "--unsafe-no-fsync"),
        *(f"--listen-client-urls={ETCD}", f"--advertise-client-urls={ETCD}"),
        "--listen-peer-urls=http://127.0.0.1:2381",
    ]
    lab.cleanup.enter_context(Process([*lab.prefix, *argv], lab.logs / "etcd.log"))


def _ready(subjects: Subjects) -> list[Group]:
    """Every group, full and settled, with the subjects interleaved."""
    groups = [group for turn in zip(*subjects.values(), strict=True) for group in turn]
    fill(groups)
    time.sleep(SETTLING_SECONDS)
    return groups


def _cut_all(lab: Lab, subjects: Subjects) -> dict[Group, float]:
    """The seconds from each holder's cut to the next grant."""
    cuts = {}
    with contextlib.ExitStack() as faults:
        for group in _ready(subjects):
            time.sleep(random.uniform(0, 0.4))
            pod = group.wait_grant().pod
            faults.enter_context(links.cut(lab, group.stage.address(pod)))
            cuts[group] = Grant(pod, time.time())
        blocked = {group: group.wait_grant(cut.at).at - cut.at for group, cut in cuts.items()}
    # A healed pod's connections are still backing off, so it would not be a full standby in the next round.
    for group, cut in cuts.items():
        group.delete(cut.pod)
    return blocked


class Search:
    """Bisects for the longest stall that one group's holders outlast."""

    def __init__(self, group: Group, timeout: int) -> None:
        self._group, self._timeout = group, timeout
        self.outlasted = 0.0
        # Well past its timeout, every subject has given the lock to another.
        self._too_long = 1.1 * timeout

    def step(self, lab: Lab) -> None:
        group = self._group
        holder = group.wait_grant()
        address = group.stage.address(holder.pod)
        time.sleep(random.uniform(0, self._timeout / 3))
        # By then a holder that lost has given up or been replaced, whatever the subject.
        verdict_at = time.monotonic() + 1.5 * self._timeout
        length = links.stall(lab, address, (self.outlasted + self._too_long) / 2)
        time.sleep(max(0, verdict_at - time.monotonic()))
        if group.wait_grant() == holder and (group.stage.noted(holder.pod, "exit") or 0) < holder.at:
            self.outlasted = length
        else:
            self._too_long = length
            group.delete(holder.pod)
            group.wait_grant(holder.at)


def cut_off(lab: Lab) -> Iterator[Figures]:
    """A holder's traffic stops: the time to the next one's grant, and the longest stall that it outlasts"""
    _start_etcd(lab)
    for timeout in TIMEOUTS:
        stage = Stage(lab)
        subjects = {
            name: [Group(stage, kind, sessionTimeout=f"{timeout}s") for _ in range(lab.size(4, 1))]
            for name, kind in SUBJECTS.items()
        }
        cuts = [_cut_all(lab, subjects) for _ in range(lab.size(3, 1))]
        searches = {group: Search(group, timeout) for groups in subjects.values() for group in groups}
        for _ in range(lab.size(5, 2)):
            for step in [in_background(searches[group].step, lab) for group in _ready(subjects)]:
                step.result()
        stage.clear()
        for name, groups in subjects.items():
            found = {
                BLOCKED: [[blocked[group] for group in groups] for blocked in cuts],
                OUTLASTED: [[searches[group].outlasted] for group in groups],
            }
            yield {figure(what, name, timeout): Series("s", rounds) for what, rounds in found.items()}
