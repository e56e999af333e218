"""Measures zklock beside its peers. README.md has each row's method."""

import argparse
import contextlib
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

from bench import chart, publish, report, results
from bench.lab import Bed, Lab, say
from bench.results import Result, Setting
from bench.rows import ROWS
from harness.paths import CACHE


def list_rows() -> str:
    lines = []
    for bed in Bed:
        lines.append(f"rows on {bed.value}:")
        for name, row in ROWS.items():
            if row.bed is bed:
                lines.append(f"  {name:17}{(row.measure.__doc__ or '').splitlines()[0]}")
    return "\n".join(lines)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "e2e/bench/run",
        description=__doc__,
        epilog=list_rows(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "rows", nargs="*", metavar="ROW", help="in the order to run them; by default all that --results lacks"
    )
    parser.add_argument("--quick", action="store_true", help="a smoke run: small, short, and judged against no goal")
    parser.add_argument("--results", type=Path, metavar="DIR", help="keep results here, beside those of other rows")
    parser.add_argument("--report", action="store_true", help="measure nothing, and report what --results holds")
    parser.add_argument(
        "--publish",
        action="store_true",
        help="as --report, and write that whole run into docs/performance.md, its chart and e2e/bench/figures.md",
    )
    parser.add_argument(
        "--profile", action="store_true", help="record each distance with perf, into the row's logs; this slows it"
    )
    parser.add_argument(
        "--running-cluster",
        action="store_true",
        help="use the cluster of `make cluster` and its bundled ensemble; this restarts its operator",
    )
    parser.add_argument("--needs", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}: choose from {', '.join(ROWS)}")
    if options.report or options.publish:
        earlier = results.load(options.results) if options.results else {}
        if options.rows or not earlier:
            parser.error("--report and --publish take no rows, and need --results with the folder of an earlier run")
        if options.publish and (objection := publish.objection(earlier)):
            cure = f"To measure what is lacking, run: e2e/bench/run --results {options.results}"
            parser.error(f"only one whole run of one build is published, and {objection}. {cure}")
    return options


def needs(names: list[str]) -> list[str]:
    """What `run` must install for these rows."""
    wanted = {{Bed.ENSEMBLE: "ensemble", Bed.HOSTS: "hosts"}.get(ROWS[name].bed, "cluster") for name in names}
    return sorted(wanted | ({"libraries"} & set(names))) or ["nothing"]


def lacking(folder: Path, setting: Setting) -> list[str]:
    """The rows that would make the folder one whole run in this setting."""
    stored = results.load(folder).items()
    done = {name for name, result in stored if result.seconds is not None and result.setting == setting}
    return [name for name in ROWS if name not in done]


def measure(lab: Lab, names: list[str], folder: Path, setting: Setting) -> list[str]:
    """Returns the rows that could not be measured to the end. They do not stop the others."""
    failed = []
    for name in names:
        say(f"Measuring {name}")
        began = time.monotonic()
        results.forget(folder, name)
        result = Result({}, setting)
        try:
            with lab.row(name, ROWS[name].bed):
                for part in ROWS[name].parts(lab):
                    result.series |= part
                    results.save(folder, name, result)
            assert results.setting(lab.quick) == setting, "the programs or the chart changed during the run"
            result.seconds = time.monotonic() - began
            results.save(folder, name, result)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        say(f"{name} took {time.monotonic() - began:.0f} s")
    return failed


def main() -> None:
    options = parse()
    measures = not (options.report or options.publish)
    if options.needs:
        print(*needs(options.rows or list(ROWS) if measures else []))
        return
    folder = (options.results or CACHE / "bench" / time.strftime("%Y%m%d-%H%M%S")).resolve()
    # Thousands of sessions need thousands of descriptors, here and in the children.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that what was started is removed
    failed = []
    if measures:
        setting = results.setting(options.quick)
        say(f"If this run is cut short, go on with --results {folder}")
        with contextlib.closing(Lab(folder, options.quick, options.running_cluster, options.profile)) as lab:
            failed = measure(lab, options.rows or lacking(folder, setting), folder, setting)

    stored = results.load(folder)
    found = {name: stored[name] for name in ROWS if name in stored}
    text = report.render(found)
    (folder / "report.md").write_text(text)
    if "queue" in found:
        (folder / "handover.svg").write_text(chart.draw(found["queue"].series))
    print(text)
    if options.publish:
        publish.write(found)
    say(f"Every sample, this report and the logs are in {folder}")
    sys.exit(f"error: these rows could not be measured to the end: {', '.join(failed)}" if failed else None)


main()
