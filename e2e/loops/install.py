"""The chart, installed where no pod can run: the operator's Deployment becomes a local process.

All else is as the chart renders it, so the operator has its real settings, rights and webhook configurations.
"""

import contextlib
import json
import os
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import yaml

from harness import Process, ZooKeeper, free_port, program, wait_until
from harness.api import collection
from harness.api_server import ApiServer
from harness.http import Json
from harness.monitoring import samples
from harness.registry import Registry
from harness.waiting import PATIENCE, SLOW
from kubernetes.cluster import CHART
from loops.containers import environment, expand


class Install:
    # Of the release, its namespace, its ServiceAccount and its Lease.
    NAME = "zklock"

    def __init__(self, api: ApiServer, zookeeper: ZooKeeper, registry: Registry) -> None:
        self.api = api
        self.zookeeper = zookeeper
        self._values = {
            "zookeeper": {"external": {"servers": zookeeper.address}},
            # This list takes the place of the chart's, so no public registry is ever asked.
            "entrypoints": {"registries": [{"host": "docker.io", "mirror": f"http://{registry.host}:{registry.port}"}]},
            "interop": {"prefixes": {"*": ["/legacy"]}},
        }

    def render(self, *flags: str) -> list[Json]:
        """The chart's resources. `flags` are Helm's, and add to the tests' values."""
        command = "template", self.NAME, CHART, f"--namespace={self.NAME}", "--values=-", *flags
        rendered = self.api.helm(*command, stdin=json.dumps(self._values)).stdout
        return [each for each in yaml.safe_load_all(rendered) if each]

    def __enter__(self) -> Self:
        resources = self.render()
        webhook_port = free_port()
        for each in resources:
            for webhook in each.get("webhooks", []):
                webhook["clientConfig"]["service"]["port"] = webhook_port
            if each["kind"] == "Service":
                # The API server still expects the Service's name in the certificate.
                each["spec"] = {"type": "ExternalName", "externalName": "127.0.0.1"}
        self.api.post("/api/v1/namespaces", {"metadata": {"name": self.NAME}})
        self.create([each for each in resources if each["kind"] != "Deployment"])
        self.operator = Replica(self, "operator", resources, webhook_port)
        self.zookeeper.wait_serving()
        self.operator.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.operator.process.kill()

    def create(self, resources: list[Json]) -> None:
        self.api.kubectl(
            "create", "-f", "-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": resources})
        )

    def kubeconfig(self, account: str) -> Path:
        """For a ServiceAccount in the operator's namespace."""
        tokens = f"{collection(self.NAME, 'serviceaccounts')}/{account}/token"
        path = self.api.folder / f"{account}-{os.urandom(3).hex()}.kubeconfig"
        self.api.write_kubeconfig(
            path, self.api.post(tokens, {"spec": {"expirationSeconds": 86400}})["status"]["token"]
        )
        return path

    @contextlib.contextmanager
    def changed(self, *flags: str) -> Iterator[None]:
        """Restarts the operator with the settings that these flags of Helm's give it, for the length of the block."""
        other = Replica(self, self.operator.name, self.render(*flags), self.operator.webhook_port)
        with self.operator.stopped(), other:
            yield


class Replica:
    """`zklock-operator`, as the Deployment among `resources` would run it in the pod `name`, but on loopback.

    It runs from `start`, or for the length of a `with` block.
    """

    def __init__(self, install: Install, name: str, resources: list[Json], webhook_port: int | None = None) -> None:
        self.name = name
        self.webhook_port, self.port = webhook_port or free_port(), free_port()
        self._log = install.api.folder / f"{name}.log"
        (deployment,) = (each for each in resources if each["kind"] == "Deployment")
        pod = deployment["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        self._env = environment(container, {"name": name, "namespace": install.NAME}) | {
            "KUBECONFIG": str(install.kubeconfig(pod["serviceAccountName"])),
            "ZKLOCK_LISTEN": f"127.0.0.1:{self.port}",
            "ZKLOCK_WEBHOOK_LISTEN": f"127.0.0.1:{self.webhook_port}",
        }
        self._args = [expand(word, self._env) for word in container["args"]]

    def start(self) -> None:
        """Returns once it is ready."""
        self.process = Process([program("zklock-operator"), *self._args], self._log, self._env)

        def is_ready() -> bool:
            self.process.require_running()
            with contextlib.suppress(OSError):
                return bool(self._get("/readyz"))
            return False

        wait_until(is_ready, f"{self.name} to be ready", SLOW, interval=0.1)

    def _get(self, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=PATIENCE) as response:
            return str(response.read().decode())

    def metrics(self) -> dict[str, float]:
        return samples(self._get("/metrics"))

    def leads(self) -> bool:
        return self.metrics()["zklock_operator_leader"] == 1

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Kills it, and at the end starts it under the same name, which need not wait for its Lease to run out."""
        self.process.kill()
        try:
            yield
        finally:
            self.start()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
