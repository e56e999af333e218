"""Writes one whole run of one build into the repository."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from bench import chart, report
from bench.goals import AT_EACH_DISTANCE, OTHERS
from bench.results import Figures, Result, Setting, only_at
from bench.rows import ROWS
from bench.rows.uncontended import HEARTBEAT
from harness import REPO

PAGE = REPO / "docs" / "performance.md"
CHART = REPO / "docs" / "handover.svg"
FIGURES = Path(__file__).with_name("figures.md")
FIGURES_INTRODUCTION = """# Every figure

`e2e/bench/run --publish` writes this file. [README.md](README.md) has each row's method.
"""

# The seconds between a sidecar's heartbeats, for each session timeout.
HEARTBEATS = {10: HEARTBEAT, 40: 11 / 3}
FLEETS = ((1000, 10), (10_000, 10), (10_000, 40), (100_000, 40))


def objection(results: Mapping[str, Result]) -> str | None:
    """Why these rows are not one whole run of one build, if they are not."""
    if lacking := [row for row in ROWS if row not in results or results[row].seconds is None]:
        return f"these rows are missing or unfinished: {', '.join(lacking)}"
    if quick := [row for row in ROWS if results[row].setting.quick]:
        return f"these rows are of a quick run: {', '.join(quick)}"
    rows_of: dict[Setting, list[str]] = defaultdict(list)
    for row in ROWS:
        rows_of[results[row].setting].append(row)
    if len(rows_of) > 1:
        each = (f"{setting}: {', '.join(rows)}" for setting, rows in rows_of.items())
        return f"the rows are of different builds or machines ({'; '.join(each)})"
    return None


def _replace(page: str, name: str, text: str) -> str:
    """Puts the text between the markers of this name."""
    found = re.search(rf"<!-- bench: {name} -->\n(.*?)<!-- bench: end -->", page, re.DOTALL)
    if not found:
        raise ValueError(f"{PAGE} needs the lines `<!-- bench: {name} -->` and `<!-- bench: end -->` around that part")
    return f"{page[: found.start(1)]}\n{text}\n{page[found.end(1) :]}"


def _sizing(figures: Figures) -> str:
    """Multiplies out what the row's sidecars cost."""

    def rounded(value: float) -> str:
        return report.figure(float(f"{value:.2g}"))

    costs = only_at(figures, "loopback")
    rows = []
    for pods, timeout in FLEETS:
        times = pods / figures["sidecars"].median
        load = times * HEARTBEATS[10] / HEARTBEATS[timeout]
        names = ("requests", "quorum writes", "CPU, leader", "CPU, each follower")
        heap = f"{rounded(times * figures['live heap that they add to the leader'].median / 2**20)} MiB"
        rows.append([f"{pods:,}", f"{timeout} s", *(rounded(load * costs[name].median) for name in names), heap])
    head = [
        "Pods",
        "`sessionTimeout`",
        "Requests a second",
        "Of which writes",
        "Leader's cores",
        "A follower's",
        "Heap",
    ]
    return report.table(head, rows, aligned=False)


def write(results: Mapping[str, Result]) -> None:
    """Only for results to which there is no `objection`."""
    figures = {row: results[row].series for row in ROWS}
    (setting,) = {results[row].setting for row in ROWS}
    minutes = sum(results[row].seconds or 0 for row in ROWS) / 60
    statement = f"Every figure is from one whole run of {setting}.\nIt took {minutes:.0f} minutes.\n"
    parts = {"run": statement, "stalls": report.stalls_table(figures["cut-off"], aligned=False)}
    parts["sizing"] = _sizing(figures["sizing"])
    for name, head, goals in (
        ("distances", report.DISTANCE_HEAD, AT_EACH_DISTANCE),
        ("others", report.OTHER_HEAD, OTHERS),
    ):
        parts[name] = report.table(head, [report.judge(goal, figures[goal.row]) for goal in goals], aligned=False)
    page = PAGE.read_text()
    for name, text in parts.items():
        page = _replace(page, name, text)
    PAGE.write_text(page)
    sections = [f"## {row}\n\n{report.figures_table(figures[row], aligned=False)}" for row in ROWS]
    FIGURES.write_text("\n".join([FIGURES_INTRODUCTION + statement, *sections]))
    CHART.write_text(chart.draw(figures["queue"]))
