"""A sidecar under the kernel's cap on its memory, as in a pod. That counts the buffers of its sockets too."""

import contextlib
import os
import re
from pathlib import Path

import pytest

from harness import Site, wait_until
from harness.floods import FLOODS, MIB, Flooded, allow_many_files, keys, raw_hold

CGROUPS = Path("/sys/fs/cgroup")


@contextlib.contextmanager
def capped(limit):
    """Makes a cgroup where e2e/cluster would, and gives a prefix that runs a command in it."""
    name = f"zklock-{os.urandom(4).hex()}"
    if (CGROUPS / "cgroup.controllers").exists():
        group, settings = CGROUPS / name, {"memory.max": limit, "memory.swap.max": 0}
    else:
        (own,) = re.findall(r":memory:/(.*)", Path("/proc/self/cgroup").read_text())
        group, settings = CGROUPS / "memory" / own / name, {"memory.limit_in_bytes": limit, "memory.swappiness": 0}
    group.mkdir()
    try:
        for setting, value in settings.items():
            (group / setting).write_text(str(value))
        yield ["sh", "-c", f'echo $$ >{group}/cgroup.procs && exec "$@"', "sh"]
    finally:
        wait_until(lambda: not (group / "cgroup.procs").read_text())
        group.rmdir()


@pytest.mark.parametrize(
    ("mebibytes", "floods"),
    [
        pytest.param(128, FLOODS[:3], id="128Mi-holds-queues-bodies"),
        pytest.param(128, FLOODS, id="128Mi-all", marks=pytest.mark.slow),
        pytest.param(24, FLOODS, id="24Mi-all", marks=pytest.mark.slow),
    ],
)
def test_one_flood_after_another_never_costs_the_lock(zookeeper, mebibytes, floods):
    """Each flood meets the heap that the others have left in pieces."""
    with capped(mebibytes * MIB) as prefix, Site(zookeeper) as site:
        flooded = Flooded(site, memory_limit=mebibytes * MIB, prefix=prefix)
        for flood in floods:
            flooded.survive(flood)


@pytest.mark.slow
def test_the_most_holds_and_the_most_streams_fit_in_128_mebibytes_together(zookeeper):
    allow_many_files()
    with capped(128 * MIB) as prefix, Site(zookeeper) as site:
        site.define(session_timeout="40s")
        sidecar = site.sidecar("a", lock="job", memory_limit=128 * MIB, prefix=prefix)
        token = sidecar.wait_held()
        holds = [raw_hold(lock, accept="text/event-stream") for lock in keys(3000, "order-")]
        for request in holds + [b"GET /v1/locks/job/watch HTTP/1.1\r\nHost: x\r\n\r\n"] * 1096:
            stream = site.cleanup.enter_context(sidecar.connect())
            stream.sendall(request)
            assert stream.recv(12) in (b"HTTP/1.1 200", b"HTTP/1.1 201")
        assert sidecar.wait_held() == token
