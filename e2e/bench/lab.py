"""The one ZooKeeper and the one cluster of a run, and whatever a row starts beside them."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import yaml
from kazoo.client import KazooClient

from harness import Sidecar, ZooKeeper, define, program, wait_until
from harness.process import Argv
from kubernetes import cluster
from kubernetes.namespace import Namespace

T = TypeVar("T")

# Past this many, the sessions that the last row left to expire would disturb the next.
STRAGGLERS = 30


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


class Lab:
    def __init__(self, logs: Path, quick: bool, running_cluster: bool) -> None:
        self.quick = quick
        self._all_logs = self.logs = logs
        self._running_cluster = running_cluster
        # A socket's path must be short.
        self._scratch = Path(tempfile.mkdtemp(prefix="zklock-bench-"))
        self._server: ZooKeeper | None = None
        self._on_cluster = False
        self.cleanup = contextlib.ExitStack()
        self.servers = ""
        # What goes before a command that must reach `servers`.
        self.prefix: Argv = ()

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @contextlib.contextmanager
    def row(self, name: str, on_cluster: bool) -> Iterator[None]:
        """All that a row puts on `cleanup` ends with it."""
        self.logs = self._all_logs / name
        shutil.rmtree(self.logs, ignore_errors=True)
        self.logs.mkdir(parents=True)
        if on_cluster and not self._on_cluster:
            self._move_to_cluster()
        elif not on_cluster:
            if not self._server:
                self._start_server()
            wait_until(lambda: self.server.counter("zk_global_sessions") < STRAGGLERS, timeout=120, interval=1)
        with self.cleanup:
            yield

    @property
    def server(self) -> ZooKeeper:
        assert self._server
        return self._server

    @property
    def server_pid(self) -> int:
        assert self.server.process
        return self.server.process.pid

    def _start_server(self, **where: Any) -> None:
        """The chart's timing, a JVM that optimises fully, and a log that stays in the page cache."""
        chart = yaml.safe_load((cluster.CHART / "values.yaml").read_text())["zookeeper"]["bundled"]["config"]
        config = {key: chart[key] for key in ("tickTime", "minSessionTimeout", "maxSessionTimeout")}
        self._server = ZooKeeper(
            self._scratch / "zookeeper",
            config={**config, "preAllocSize": None, "clientPortListenBacklog": 4096},
            jvm=["-XX:TieredStopAtLevel=4", "-Xms2g", "-Xmx2g"],
            **where,
        )
        self.servers = self._server.address
        if where:
            cluster.on_node(self._server.start)
        else:
            self._server.start()

    def _move_to_cluster(self) -> None:
        """The cluster starts late, so that its daemons take no CPU from the rows that time microseconds.

        Pods cannot reach the host, so the server restarts, on its own data, in the node's network.
        """
        if self._server:
            self._server.kill()
        if not self._running_cluster:
            say("Starting the cluster")
            cluster.control("up")
        self.prefix = ["nsenter", f"--net={cluster.node_network()}"]
        if self._running_cluster:
            pods = Namespace(cluster.SYSTEM).pods("app.kubernetes.io/component=zookeeper")
            self.servers = ",".join(f"{pod['status']['podIP']}:2181" for pod in pods)
        else:
            self._start_server(host=cluster.NODE, port=2181, prefix=self.prefix)
            cluster.control("load", program().parent)
            cluster.control("install", "--set", f"zookeeper.external.servers={self.servers}")
        self._on_cluster = True

    def define(self, *locks: str, **options: Any) -> None:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda lock: define(lock, self.servers, **options), locks))

    def sidecar(self, name: str, **options: Any) -> Sidecar:
        socket = Path(tempfile.mkdtemp(dir=self._scratch)) / "socket"
        sidecar = Sidecar(self.logs, self.servers, name, socket=socket, prefix=self.prefix, **options)
        return self.cleanup.enter_context(sidecar)

    def sidecars(self, each: Sequence[Mapping[str, Any]]) -> list[Sidecar]:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(lambda options: self.sidecar(**options), each))

    def onlooker(self) -> KazooClient:
        client = self.server.kazoo()
        self.cleanup.callback(client.stop)
        return client

    def close(self) -> None:
        if self._server:
            self._server.kill()
            shutil.copy(self._server.directory / "zookeeper.log", self._all_logs)
        shutil.rmtree(self._scratch)
