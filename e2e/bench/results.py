"""Samples, their statistics, and the files that keep them."""

import dataclasses
import hashlib
import json
import math
import os
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeVar

from harness import REPO, program, zklock

T = TypeVar("T")
Unit = Literal["s", "bytes", "/s", "cores", ""]

# The round trip between any two hosts, in milliseconds.
DISTANCES = {"loopback": 0, "2 ms apart": 2}


def p99(samples: Iterable[float]) -> float:
    """By nearest rank, so of fewer than 100 samples it is the largest."""
    ordered = sorted(samples)
    return ordered[math.ceil(len(ordered) * 0.99) - 1]


@dataclass
class Series:
    unit: Unit
    rounds: list[list[float]] = field(default_factory=list)

    @property
    def samples(self) -> list[float]:
        return [sample for samples in self.rounds for sample in samples]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def p99(self) -> float:
        return p99(self.samples)

    def spread(self, statistic: Callable[[list[float]], float] = statistics.median) -> tuple[float, float]:
        """The lowest and the highest that any one round came to."""
        each = [statistic(samples) for samples in self.rounds]
        return min(each), max(each)


Figures = dict[str, Series]


def single(unit: Unit, value: float) -> Series:
    return Series(unit, [[value]])


def in_turn(names: Iterable[T], turn: int) -> list[T]:
    """The order for one round. Each round starts with the next name, so that none always goes first."""
    order = list(names)
    return order[turn % len(order) :] + order[: turn % len(order)]


def alternate(
    unit: Unit, subjects: Mapping[str, Callable[[], Sequence[float]]], rounds: int, turns: int = 1
) -> Figures:
    """Runs one subject after another, `turns` times in each round. One more turn comes first, and is dropped."""
    for subject in subjects.values():
        subject()
    figures = {name: Series(unit, [[] for _ in range(rounds)]) for name in subjects}
    for turn in range(rounds * turns):
        for name in in_turn(subjects, turn):
            figures[name].rounds[turn // turns].extend(subjects[name]())
    return figures


def measured_at(name: str, distance: str) -> str:
    return f"{name} ({distance})"


def only_at(figures: Figures, distance: str) -> Figures:
    """The figures of one distance, under their plain names."""
    suffix = measured_at("", distance)
    return {name.removesuffix(suffix): series for name, series in figures.items() if name.endswith(suffix)}


@dataclass(frozen=True)
class Setting:
    """What the rows of one run have in common."""

    version: str
    # A digest of the programs and the chart, which change within one version.
    build: str
    machine: str
    quick: bool

    def __str__(self) -> str:
        return f"zklock {self.version} (build {self.build}), on {self.machine}"


@dataclass
class Result:
    series: Figures
    setting: Setting
    # How long the row took, or None unless it was measured to the end.
    seconds: float | None = None


def _build() -> str:
    chart = sorted(path for path in (REPO / "charts" / "zklock").rglob("*") if path.is_file())
    digest = hashlib.sha256()
    for path in [*map(program, ("zklock", "zklock-operator", "zklock-bench")), *chart]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def _machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores = len(os.sched_getaffinity(0))
    kernel = platform.release().split("-")[0]
    return f"{cores} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, Linux {kernel}"


def setting(quick: bool) -> Setting:
    return Setting(zklock("--version").stdout.split()[1], _build(), _machine(), quick)


def save(folder: Path, row: str, result: Result) -> None:
    (folder / f"{row}.json").write_text(json.dumps(dataclasses.asdict(result)))


def forget(folder: Path, row: str) -> None:
    (folder / f"{row}.json").unlink(missing_ok=True)


def load(folder: Path) -> dict[str, Result]:
    def read(path: Path) -> Result:
        stored = json.loads(path.read_text())
        series = {name: Series(**each) for name, each in stored["series"].items()}
        return Result(series, Setting(**stored["setting"]), stored["seconds"])

    return {path.stem: read(path) for path in folder.glob("*.json")}
