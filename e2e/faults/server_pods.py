"""The bundled ensemble's pods as the chart renders them, each a server and an upkeep on a host of its own."""

import contextlib
import functools
import shutil
from pathlib import Path
from typing import Self

from chart.rendering import of_kind, render
from faults.ensemble import Ensemble, Server
from faults.name_server import NameServer
from faults.network import Network
from harness.bundled import Upkeep
from harness.http import Json

STATEFULSET = "zklock-zookeeper"
UPKEEP_PORT = 2180


@functools.cache
def _rendered() -> tuple[dict[str, str], Json, Json]:
    """The servers' files, and their two containers."""
    resources = render()
    (files,) = [each["data"] for each in of_kind(resources, "ConfigMap") if each["metadata"]["name"] == STATEFULSET]
    server, upkeep = of_kind(resources, "StatefulSet")[0]["spec"]["template"]["spec"]["containers"]
    return files, server, upkeep


class ServerPod:
    """It has a DNS server to itself, and folders in place of its volumes. It speaks plain text."""

    def __init__(self, server: Server, dns: NameServer) -> None:
        self.server, self.dns = server, dns
        self.name = f"{STATEFULSET}-{server.myid - 1}"
        self.host_name = f"{self.name}.locks.svc.cluster.local"
        self.upkeep: Upkeep | None = None
        files, container, upkeep = _rendered()
        (server.directory / "config").mkdir()
        (server.directory / "config/java.security").write_text(files["java.security"])

        lines = [line.split("=", 1) for line in files["zoo.cfg"].splitlines() if not line.startswith("#")]
        server.config = {**dict(lines), "dataDir": server.data}
        taken = "-XX:+Unlock", "-XX:+Pause", "-XX:Pause", "-Djdk.", "-Djava."
        server.jvm = [self._localized(word) for word in container["command"] if word.startswith(taken)]
        server.prefix = [*server.machine.prefix, *dns.prefix]
        flags = [self._localized(word).removeprefix("--").split("=", 1) for word in upkeep["args"][1:]]
        self._flags = {name.replace("-", "_"): value for name, value in flags}

    def _localized(self, word: str) -> str:
        for folder in "tmp", "config":
            word = word.replace(f"=/{folder}/", f"={self.server.directory}/{folder}/")
        return word.replace("$(POD_NAME)", self.name)

    def start(self) -> None:
        (self.server.directory / "tmp").mkdir()
        log = self.server.directory / "upkeep.log"
        self.upkeep = Upkeep(self.server, log, UPKEEP_PORT, self.server.machine.entered, **self._flags)
        self.server.start(wait=False)

    def delete(self, *, claim: bool = False) -> None:
        self.server.kill()
        if self.upkeep:
            self.upkeep.kill()
        for name in ["tmp", "data"] if claim else ["tmp"]:
            shutil.rmtree(self.server.directory / name, ignore_errors=True)
        (self.server.directory / "upkeep.log").unlink(missing_ok=True)


class ServerPods:
    """Three that have not started, for the length of a `with` block."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self.network = self._cleanup.enter_context(contextlib.closing(Network()))
        self.ensemble = Ensemble(self._directory, self.network)
        self.pods = [self._make(server) for server in self.ensemble.servers]
        for pod in self.pods:
            self.publish(pod, pod.server.host)
        return self

    def _make(self, server: Server) -> ServerPod:
        server.directory.mkdir(parents=True)
        with server.machine.entered():
            dns = self._cleanup.enter_context(NameServer(server.directory))
        pod = ServerPod(server, dns)
        self._cleanup.callback(pod.delete)
        return pod

    def publish(self, pod: ServerPod, address: str) -> None:
        for each in self.pods:
            each.dns.addresses[pod.host_name] = [address]

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
