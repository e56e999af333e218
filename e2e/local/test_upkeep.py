"""The upkeep beside a server with the chart's settings, under sustained holds."""

import uuid

import pytest

from harness import Site, ZooKeeper, in_background, wait_until
from harness.bundled import Upkeep, chart_config
from harness.monitoring import not_exported, upkeep_metrics_used

pytestmark = pytest.mark.slow

# The chart's limit at a hundred and twenty-eighth, so that a test passes it many times over.
LOG_LIMIT = chart_config()["snapSizeLimitInKb"] * 1024 // 128


def churn(sidecar, holds, **fields):
    """Takes and releases this many holds, each on a new key."""

    def caller():
        for _ in range(holds // 4):
            sidecar.hold({"name": "orders", "key": str(uuid.uuid4())}, **fields).release()

    for future in [in_background(caller) for _ in range(4)]:
        future.result()


def test_sustained_holds_leave_a_bounded_log_from_which_the_server_recovers_everything(tmp_path):
    config = chart_config() | {"snapSizeLimitInKb": LOG_LIMIT // 1024, "preAllocSize": 64, "forceSync": "no"}
    with ZooKeeper(tmp_path, config=config) as server, Site(server) as site:
        site.define("orders")
        sidecar = site.sidecar("a")

        def snapshots():
            return sorted((server.data / "version-2").glob("snapshot.*"), key=lambda path: int(path.suffix[1:], 16))

        def write_marks(first, last):
            for mark in range(first, last):
                churn(sidecar, 20, data="x" * 60_000)
                site.zk.create(site.path(f"mark-{mark}"))

        with Upkeep(server, tmp_path / "idle.log") as upkeep:
            write_marks(0, 10)
            assert upkeep.metric("log_bytes") > 10 * LOG_LIMIT and len(snapshots()) > 5

        with Upkeep(server, tmp_path / "upkeep.log", keep_snapshots=3) as upkeep:
            write_marks(10, 20)
            wait_until(lambda: len(snapshots()) == 3 and upkeep.metric("log_bytes") < 5 * LOG_LIMIT)
            assert 0 < upkeep.metric("volume_free_bytes") < upkeep.metric("volume_bytes")
            assert len(upkeep_metrics_used()) == 4 and not_exported(upkeep_metrics_used(), upkeep.exposition()) == []
            assert upkeep.terminate() == 0

        # With the newer snapshots lost, the server needs every log that was kept.
        server.kill()
        for snapshot in snapshots()[1:]:
            snapshot.unlink()
        server.start()
        marks = [name for name in site.kazoo().get_children(site.path()) if name.startswith("mark-")]
        assert sorted(marks) == sorted(f"mark-{mark}" for mark in range(20))
        assert "digest mismatch" not in server.process.output().lower()
