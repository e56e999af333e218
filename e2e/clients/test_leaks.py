"""Ten thousand holds leave no thread, socket or memory behind."""

import os

import pytest

from harness import wait_until
from harness.checks import line

pytestmark = pytest.mark.slow

HOLDS = 10_000
# Less than the smallest record of a hold that a library could keep.
BYTES_A_HOLD = 64
# A runtime starts helper threads, and a pool keeps connections, as they see fit.
SPARE = 4


def measure(worker):
    worker.call("measure")
    measured = worker.wait("measured")
    files = len(os.listdir(f"/proc/{worker.process.pid}/fd"))
    return {"heap": int(measured["heap"]), "threads": int(measured["threads"]), "files": files}


def test_ten_thousand_holds_leak_nothing(site, start):
    site.define("orders")
    a = site.sidecar("a")
    worker = start(a)
    worker.cycle("orders", 2000)  # compilers and pools settle
    before = measure(worker)
    assert len(worker.cycle("orders", HOLDS)) == HOLDS
    allowed = {
        "heap": before["heap"] + HOLDS * BYTES_A_HOLD,
        "threads": before["threads"] + SPARE,
        "files": before["files"] + SPARE,
    }

    def excess():
        return {name: amount for name, amount in measure(worker).items() if amount > allowed[name]}

    wait_until(lambda: not excess(), f"the worker to be within {allowed}", timeout=10, interval=1)
    assert line(a, "orders") == ([], [])
