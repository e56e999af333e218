"""A sidecar refuses what its memory cannot hold. `faults/test_memory.py` has the same floods under the kernel's cap."""

import re
from pathlib import Path

import pytest

from harness.floods import FLOODS, KIB, MIB, Flooded

LIMIT = 32 * MIB


def peak(sidecar):
    """The most that has been resident, apart from the program's own file, whose pages the kernel can drop."""
    status = Path(f"/proc/{sidecar.process.pid}/status").read_text()
    sizes = {name: int(size) * KIB for name, size in re.findall(r"(\w+):\s+(\d+) kB", status)}
    return sizes["VmHWM"] - sizes["RssFile"]


@pytest.mark.parametrize("flood", FLOODS, ids=lambda flood: flood.__name__)
def test_a_flood_is_refused_within_the_memory_limit_and_the_lock_is_kept(site, flood):
    flooded = Flooded(site, memory_limit=LIMIT)
    flooded.survive(flood)
    assert peak(flooded.sidecar) < LIMIT
