"""The cluster that `e2e/cluster/cluster` started in the folder ZKLOCK_CLUSTER: its API, its nodes and its install."""

import contextlib
import ctypes
import functools
import json
import os
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from harness import REPO, in_background
from harness.api import Api
from harness.api import Completed as Completed
from harness.api import collection as collection
from harness.http import Json
from harness.paths import CACHE
from kubernetes.status import Resource
from kubernetes.status import condition as condition
from kubernetes.status import is_true as is_true

T = TypeVar("T")
P = ParamSpec("P")

STATE = Path(os.environ.get("ZKLOCK_CLUSTER") or "/var/tmp/zklock-cluster")
# With this set, each xdist worker but the first starts a cluster of its own, so disruptive tests can run side by side.
IS_OWN = "ZKLOCK_CLUSTER_PER_WORKER" in os.environ and os.environ.get("PYTEST_XDIST_WORKER", "gw0") != "gw0"
if IS_OWN:
    STATE = Path(f"{STATE}-{os.environ['PYTEST_XDIST_WORKER']}")
CHART = REPO / "charts" / "zklock"
# The namespace and the Helm release of the shared install.
SYSTEM = "zklock"
# Where pods reach a server that a test runs in the node's network.
NODE = "10.200.0.1"

_CLONE_NEWNET = 0x40000000


class _WaitingApi(Api):
    """Gives resources whose statuses are read as status.py says."""

    def environment(self) -> dict[str, str]:
        return {**super().environment(), "ZKLOCK_CLUSTER": str(STATE)}

    def _read_plain(self, path: str, **query: object) -> Any:
        return json.loads(self.read(path, **query) or "null")

    def _resource(self, found: Json | None, path: str) -> Resource:
        return Resource(found, path, lambda: self._read_plain(path))

    def _member(self, found: Json, collection_path: str) -> Resource:
        """A resource that came from a collection, which may be that of all namespaces."""
        parent, plural = collection_path.rsplit("/", 1)
        metadata = found["metadata"]
        if "namespace" in metadata and "/namespaces/" not in collection_path:
            parent += f"/namespaces/{metadata['namespace']}"
        return self._resource(found, f"{parent}/{plural}/{metadata.get('name')}")

    def read_json(self, path: str, **query: object) -> Any:
        found = self._read_plain(path, **query)
        if found and "items" in found:
            return {**found, "items": [self._member(item, path) for item in found["items"]]}
        return self._resource(found, path)

    def post(self, path: str, body: Json, **query: object) -> Any:
        return self._member(super().post(path, body, **query), path)


API = _WaitingApi(STATE, STATE / "bin", CACHE / "bin")
environment, run, kubectl, helm = API.environment, API.run, API.kubectl, API.helm
read, read_json, post = API.read, API.read_json, API.post
control = functools.partial(run, REPO / "e2e" / "cluster" / "cluster")


def install(*flags: object) -> None:
    """Brings the shared install to `flags`, and waits for it. They add to the tests' values on one node, and to the
    chart's defaults on several."""
    values = ["--values", Path(__file__).with_name("values.yaml")] if len(nodes()) == 1 else []
    control("install", *values, *flags)


def nodes() -> list[str]:
    """The nodes' names. The first also runs the control plane."""
    return ["node", *(f"node{number}" for number in range(2, int((STATE / "nodes").read_text()) + 1))]


def _node_process(node: str = "node") -> Path:
    first = Path("/proc", (STATE / "pid").read_text().strip())
    return first if node == "node" else first / "root/proc" / (STATE / node / "pid").read_text().strip()


def node_network() -> Path:
    return _node_process() / "ns" / "net"


def in_node_network() -> list[str]:
    """The start of a command that is to run in the node's network."""
    return ["nsenter", f"--net={node_network()}"]


def node_path(path: str, node: str = "node") -> Path:
    """Where the host sees an absolute path of a node's."""
    return _node_process(node) / f"root{path}"


def on_node(call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Runs `call` in the first node's network, which reaches pods and Services. Threads that it starts stay there.

    For example, `on_node(Endpoint(pod_address, 2181).kazoo)` gives a client that the test can use as any other.
    """

    def enter_and_call() -> T:
        with node_network().open() as network:
            if ctypes.CDLL(None, use_errno=True).setns(network.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot enter the node's network")
        return call(*args, **kwargs)

    return in_background(enter_and_call).result()


def scrape(pod: Json, port_name: str) -> str:
    containers = pod["spec"].get("initContainers", []) + pod["spec"]["containers"]
    (port,) = [port for each in containers for port in each.get("ports", []) if port.get("name") == port_name]
    url = f"http://{pod['status']['podIP']}:{port['containerPort']}/metrics"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text: str = on_node(lambda: direct.open(url, timeout=30).read().decode())
    return text


@contextlib.contextmanager
def api_server_down() -> Iterator[None]:
    control("api", "stop")
    try:
        yield
    finally:
        control("api", "start")


@contextlib.contextmanager
def isolated(node: str) -> Iterator[None]:
    """To the rest of the cluster the node is dead. Its processes run on, and their sockets and files can be read."""
    control("isolate", node)
    try:
        yield
    finally:
        control("rejoin", node)


@contextlib.contextmanager
def dns_lag(seconds: int) -> Iterator[None]:
    control("dns-lag", seconds)
    try:
        yield
    finally:
        control("dns-lag", 0)
