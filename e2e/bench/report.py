"""The tables of a run, in Markdown that also reads well in a terminal."""

from collections.abc import Mapping

from bench.goals import GOALS, MIB
from bench.results import Result, Series, p99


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


def table(head: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [head, ["-" * width for width in widths], *rows]
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def describe(series: Series) -> list[str]:
    unit, count = series.unit, len(series.samples)
    median = [show(unit, series.median), show(unit, *series.spread()) if count > 1 else ""]
    # With one sample a round, the rounds' range already has the largest.
    has_tail = count > len(series.rounds)
    tail = [show(unit, series.p99), show(unit, *series.spread(p99))] if has_tail else ["", ""]
    return [*median, *tail, f"{count:,}"]


def render(results: Mapping[str, Result]) -> str:
    figures = [
        [row if index == 0 else "", name, *describe(series)]
        for row, result in results.items()
        for index, (name, series) in enumerate(result.series.items())
    ]
    verdicts = []
    for goal in GOALS:
        if (result := results.get(goal.row)) and not result.quick:
            value = goal.measure(result.series)
            limit = f"{goal.bound} {show(goal.unit, goal.limit)}"
            verdicts.append([goal.what, limit, show(goal.unit, value), "met" if goal.is_met(value) else "**missed**"])
    parts = [f"Measured on {machine}.\n" for machine in sorted({result.machine for result in results.values()})]
    parts.append(table(["Row", "Subject", "Median", "Rounds' medians", "p99", "Rounds' p99", "Samples"], figures))
    if verdicts:
        parts.append(table(["What", "Goal", "Measured", "Verdict"], verdicts))
    if quick := [row for row, result in results.items() if result.quick]:
        parts.append(f"Quick runs, too small to judge a goal by: {', '.join(quick)}.\n")
    return "\n".join(parts)
