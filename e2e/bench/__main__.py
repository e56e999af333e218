"""Measures zklock beside its peers. docs/performance.md has the method."""

import argparse
import contextlib
import resource
import signal
import sys
import time
import traceback
from pathlib import Path

from bench import chart, report, results
from bench.lab import Lab, say
from bench.rows import CLUSTER_ROWS, LOCAL_ROWS
from harness.paths import CACHE

ROWS = LOCAL_ROWS | CLUSTER_ROWS


def parse() -> argparse.Namespace:
    rows = "\n".join(f"  {name:11}{(row.__doc__ or '').splitlines()[0]}" for name, row in ROWS.items())
    parser = argparse.ArgumentParser(
        "e2e/bench/run",
        description=__doc__,
        epilog=f"rows (from `{next(iter(CLUSTER_ROWS))}` on they start a cluster, which needs root):\n{rows}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="all by default")
    parser.add_argument("--quick", action="store_true", help="a smoke run: small, short, and judged against no goal")
    parser.add_argument("--results", type=Path, metavar="DIR", help="keep results here, beside those of other rows")
    parser.add_argument("--report", action="store_true", help="measure nothing, and report what --results holds")
    parser.add_argument(
        "--running-cluster",
        action="store_true",
        help="use the cluster of `make cluster` and its bundled ensemble; this restarts its operator",
    )
    parser.add_argument("--needs", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}: choose from {', '.join(ROWS)}")
    if options.report and not (options.results and results.load(options.results)):
        parser.error("--report needs --results with the folder of an earlier run")
    options.rows = [] if options.report else [name for name in ROWS if name in options.rows or not options.rows]
    return options


def measure(lab: Lab, names: list[str], folder: Path) -> list[str]:
    """Returns the rows that could not be measured. They do not stop the others."""
    failed = []
    for name in names:
        say(f"Measuring {name}")
        began = time.monotonic()
        results.forget(folder, name)
        try:
            with lab.row(name, on_cluster=name in CLUSTER_ROWS):
                results.save(folder, name, ROWS[name](lab), quick=lab.quick)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        say(f"{name} took {time.monotonic() - began:.0f} s")
    return failed


def main() -> None:
    options = parse()
    if options.needs:
        print("cluster" if CLUSTER_ROWS.keys() & options.rows else "server" if options.rows else "nothing")
        return
    folder = (options.results or CACHE / "bench" / time.strftime("%Y%m%d-%H%M%S")).resolve()
    # Thousands of sessions need thousands of descriptors, here and in the children.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that what was started is removed
    with contextlib.closing(Lab(folder / "logs", options.quick, options.running_cluster)) as lab:
        failed = measure(lab, options.rows, folder)

    found = results.load(folder)
    text = report.render({name: found[name] for name in ROWS if name in found})
    (folder / "report.md").write_text(text)
    if "queue" in found:
        (folder / "handover.svg").write_text(chart.draw(found["queue"].series))
    print(text)
    say(f"Every sample, this report and the logs are in {folder}")
    sys.exit(f"error: these rows could not be measured: {', '.join(failed)}" if failed else None)


main()
