"""The tables of a run, in Markdown that also reads well in a terminal."""

from collections.abc import Mapping

from bench.goals import AT_EACH_DISTANCE, MIB, OTHERS, Goal
from bench.results import DISTANCES, Figures, Result, Series, only_at, p99
from bench.rows import cut_off

Cells = list[str]

NOT_MEASURED = "not measured"
DISTANCE_HEAD = ["What", "Goal", *(distance.capitalize() for distance in DISTANCES)]
OTHER_HEAD = ["What", "Goal", "Measured"]


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def show(unit: str, *values: float) -> str:
    """One value or a range, in a unit that suits the largest."""
    size = max(map(abs, values))
    scale, suffix = {
        "s": (1, " s") if size >= 1 else (1e3, " ms") if size >= 1e-4 else (1e6, " µs"),
        "bytes": (1 / MIB, " MiB"),
        "cores": (100, "% of a core"),
        "x": (1, "x"),
    }.get(unit, (1, unit))
    return " to ".join(dict.fromkeys(figure(value * scale) for value in values)) + suffix


def table(head: Cells, rows: list[Cells], aligned: bool = True) -> str:
    """A table that is kept in git is not aligned, so that one new figure changes one line."""
    widths = [max(map(len, column)) if aligned else 0 for column in zip(head, *rows, strict=True)]
    lines = [head, ["-" * max(width, 3) for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def describe(series: Series) -> Cells:
    unit, count = series.unit, len(series.samples)
    median = [show(unit, series.median), show(unit, *series.spread()) if len(series.rounds) > 1 else ""]
    # With one sample a round, the rounds' range already has the largest.
    has_tail = count > len(series.rounds)
    tail = [show(unit, series.p99), show(unit, *series.spread(p99))] if has_tail else ["", ""]
    return [*median, *tail, f"{count:,}"]


def figures_table(figures: Figures, aligned: bool = True) -> str:
    head = ["Subject", "Median", "Rounds' medians", "p99", "Rounds' p99", "Samples"]
    return table(head, [[name, *describe(series)] for name, series in figures.items()], aligned)


def stalls_table(figures: Figures, aligned: bool = True) -> str:
    """The time that each subject blocks, beside the stall that it outlasts."""

    def cell(name: str) -> str:
        series = figures[name]
        return f"{show('s', series.median)} ({show('s', min(series.samples), max(series.samples))})"

    head = ["Timeout", "Subject", "Cut off, it blocks the rest for", "Longest stall that it outlasts"]
    rows = [
        [f"{timeout} s", subject]
        + [cell(cut_off.figure(what, subject, timeout)) for what in (cut_off.BLOCKED, cut_off.OUTLASTED)]
        for timeout in cut_off.TIMEOUTS
        for subject in cut_off.SUBJECTS
    ]
    return table(head, rows, aligned)


def _section(row: str, result: Result) -> str:
    took = "It was not measured to the end." if result.seconds is None else f"It took {result.seconds:.0f} s."
    caveat = " This was a quick run, too small to judge a goal by." if result.setting.quick else ""
    return f"## {row}\n\n{result.setting}. {took}{caveat}\n\n{figures_table(result.series)}"


def _verdict(goal: Goal, figures: Figures) -> str:
    try:
        value = goal.measure(figures)
    except KeyError:  # the row failed before it came to this
        return NOT_MEASURED
    return show(goal.unit, value) if goal.is_met(value) else f"**{show(goal.unit, value)}, missed**"


def judge(goal: Goal, figures: Figures) -> Cells:
    """The goal's line in its table."""
    each = [only_at(figures, distance) for distance in DISTANCES] if goal in AT_EACH_DISTANCE else [figures]
    limit = "none" if goal.bound == "none" else f"{goal.bound} {show(goal.unit, goal.limit)}"
    return [goal.what, limit, *(_verdict(goal, part) for part in each)]


def render(results: Mapping[str, Result]) -> str:
    parts = [_section(row, result) for row, result in results.items()]
    if "cut-off" in results and results["cut-off"].seconds is not None:
        parts += ["## Blocking and stalls\n", stalls_table(results["cut-off"].series)]
    judged = {row: result.series for row, result in results.items() if not result.setting.quick}
    verdicts = []
    for head, goals in ((DISTANCE_HEAD, AT_EACH_DISTANCE), (OTHER_HEAD, OTHERS)):
        if lines := [judge(goal, judged[goal.row]) for goal in goals if goal.row in judged]:
            verdicts.append(table(head, lines))
    if verdicts:
        parts += ["## Goals\n", *verdicts]
    return "\n".join(parts)
