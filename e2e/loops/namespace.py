"""A namespace in which the test is the scheduler and the kubelet. A pod does nothing until the test runs it."""

import functools
import ipaddress
import itertools
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kazoo.client import KazooClient

from harness import Client, wait_until
from harness.api import collection, condition
from harness.http import Json
from harness.namespace import BaseNamespace, names
from loops.install import Install
from loops.pod import LocalPod

# Endpoints may not be on loopback. These are reserved for documentation, and nothing is ever sent to them.
_ADDRESSES = itertools.cycle(ipaddress.ip_network("192.0.2.0/24").hosts())


class Namespace(BaseNamespace):
    def __init__(self, install: Install, name: str | None = None) -> None:
        super().__init__(install.api, name)
        self._install = install
        self.running: dict[str, LocalPod] = {}

    @functools.cached_property
    def folder(self) -> Path:
        """Not pytest's tmp_path, which can be too long for a socket's address."""
        return Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="zklock-")))

    def _delete(self) -> None:
        """Deletes what would keep the operator busy. Deleting a whole namespace costs a request for every kind."""
        for kind in "deployments", "replicasets", "statefulsets", "pods", "services", "distributedlocks":
            self.api.write("DELETE", collection(self.name, kind), gracePeriodSeconds=0)

    def path(self, kind: str, name: str) -> str:
        return f"{collection(self.name, kind)}/{name}"

    def node(self, name: str = "node") -> str:
        """The name of a Node that only this namespace's pods use, which is made if need be."""
        name = f"{self.name}-{name}"
        if not self.api.read(f"/api/v1/nodes/{name}"):
            self.api.post("/api/v1/nodes", {"metadata": {"name": name}})
            self._cleanup.callback(self.api.write, "DELETE", f"/api/v1/nodes/{name}")
        return name

    def start(self, *manifests: Json) -> None:
        self.apply(*manifests)
        self.run(*(each["metadata"]["name"] for each in manifests if each["kind"] == "Pod"))

    def line_up(self, *pods: Json) -> None:
        """Starts the pods one by one, so that they queue for the lock `job` in this order."""
        self.apply(*pods)
        before = len(self._queue("job"))
        for count, manifest in enumerate(pods, before + 1):
            self.run(manifest["metadata"]["name"])
            self.queue("job", count)

    def run(self, *pods: str) -> None:
        """Binds each pod to a node unless it names one, starts its processes, and reports it as running."""
        for name in pods:
            pod = self.get("pods", name)
            if "nodeName" not in pod["spec"]:
                binding = {"metadata": {"name": name}, "target": {"name": self.node()}}
                self.api.post(f"{self.path('pods', name)}/binding", binding)
            mounted = {
                each["name"]: each["secret"]["secretName"] for each in pod["spec"]["volumes"] if "secret" in each
            }
            secrets = {volume: self.get("secrets", secret)["data"] for volume, secret in mounted.items()}
            local = self.running[name] = LocalPod(pod, self.folder / pod["metadata"]["uid"], secrets)
            self._cleanup.callback(local.kill)
            local.start_application()
            self._patch_status(name, {"podIP": str(next(_ADDRESSES))})
            self.write_status(name)

    def run_new(self, count: int, selector: str = "") -> list[str]:
        """Waits until a workload has made this many pods that do not run yet, and runs them."""

        def found() -> list[str] | None:
            new = [name for name in names(self.pods(selector)) if name not in self.running]
            return new if len(new) == count else None

        new = wait_until(found, f"{count} new pods", interval=0.1)
        self.run(*new)
        return new

    def write_status(self, pod: str, ready: bool = True) -> None:
        """Reports the pod's processes and readiness gates as they are now. `ready` is what its probes would say."""
        self._patch_status(pod, self.running[pod].status(self.get("pods", pod), ready))

    def _patch_status(self, pod: str, status: Mapping[str, object]) -> None:
        self.api.write("PATCH", f"{self.path('pods', pod)}/status", {"status": status})

    def remove(self, pod: str) -> None:
        """Deletes the pod: it is marked, its processes end, and then it is gone."""
        self.api.write("DELETE", self.path("pods", pod))
        self.running.pop(pod).terminate()
        self.api.write("DELETE", self.path("pods", pod), gracePeriodSeconds=0)

    def wait_condition(self, pod: str, kind: str, reason: str) -> Json:
        """The pod's condition of this type, once it has this reason."""

        def found() -> Json | None:
            return now if (now := condition(self.get("pods", pod), kind)).get("reason") == reason else None

        return wait_until(found, f"{kind} of {pod} to have the reason {reason}", interval=0.1)

    def socket(self, pod: str) -> Client:
        return self.running[pod].socket

    def kazoo(self, **options: Any) -> KazooClient:
        return self._install.zookeeper.kazoo(**options)

    def report(self) -> str:
        state = self.kubectl("get", "distributedlocks,pods,services,events", "--show-labels", check=False)
        logs = {"operator": self._install.operator.process}
        logs |= {f"{pod}/{name}": each for pod, local in self.running.items() for name, each in local.processes.items()}
        return "\n".join([state.stdout, *(f"--- {name}\n{each.output()[-3000:]}" for name, each in logs.items())])
