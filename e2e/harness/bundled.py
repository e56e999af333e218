"""The bundled ensemble's parts, outside a cluster: its settings, a server, and the upkeep that runs beside one."""

import base64
import contextlib
import functools
import http.client
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import yaml

from chart.rendering import of_kind, render
from harness.paths import REPO, jars, program
from harness.process import Argv, Process, free_port
from harness.sidecar import flags
from harness.zookeeper import ZooKeeper

MEMORY_LIMIT = 2**30


def chart_config() -> dict[str, object]:
    """The chart's lines of zoo.cfg. They also undo the shortcuts that the tests' servers take with the disk."""
    values = yaml.safe_load((REPO / "charts/zklock/values.yaml").read_text())
    return {"forceSync": None, "preAllocSize": None, **values["zookeeper"]["bundled"]["config"]}


@functools.cache
def _container(*settings: str) -> tuple[list[str], dict[str, bytes]]:
    """A server's command, and the files of its /config."""
    resources = render(*settings)
    (servers,) = of_kind(resources, "StatefulSet")
    (config,) = [
        each for each in of_kind(resources, "ConfigMap") if each["metadata"]["name"] == servers["metadata"]["name"]
    ]
    files = {name: text.encode() for name, text in config["data"].items()}
    files |= {name: base64.b64decode(text) for name, text in config["binaryData"].items()}
    return servers["spec"]["template"]["spec"]["containers"][0]["command"], files


class BundledServer(ZooKeeper):
    """It has the chart's command and files, with folders in place of its volumes. It waits for no upkeep.

    `keys` and `authority` are PEM files, for clients and peers alike. `stage` is that of the ensemble's TLS, and
    `settings` are Helm's. In the stage `required`, give `config` a `secureClientPort`.
    """

    def __init__(
        self,
        directory: Path,
        keys: Path,
        authority: Path,
        *,
        stage: str = "required",
        settings: Sequence[str] = (),
        config: Mapping[str, object] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(directory, **options)
        self._command, files = _container(*settings)
        for folder in "config", "tls", "tmp", "lib":
            (directory / folder).mkdir(parents=True)
        for name, content in files.items():
            (directory / "config" / name).write_bytes(content)
        for name, file in {"server": keys, "peer": keys, "client-ca": authority, "peer-ca": authority}.items():
            (directory / "tls" / f"{name}.pem").symlink_to(file)
        for jar in jars(f"zookeeper-{self.version}" if self.version else "zookeeper").iterdir():
            (directory / "lib" / jar.name).symlink_to(jar)

        text = files["zoo.cfg" if stage == "plain" else f"zoo-{stage}.cfg"].decode().replace("=/tls/", "=tls/")
        of_a_pod = "#", "server.", "db.autocreate", "quorumListenOnAllIPs"
        charts = dict(line.split("=", 1) for line in text.splitlines() if not line.startswith(of_a_pod))
        own = {key: value for key, value in self.config.items() if key.startswith(("server.", "clientPort", "dataDir"))}
        self.config = {**charts, **own, **(config or {})}

    def start(self, wait: bool = True) -> Self:
        self.data.mkdir(exist_ok=True)
        (self.data / "myid").write_text(f"{self.myid}\n")
        (self.directory / "config/own.cfg").write_text("".join(f"{key}={each}\n" for key, each in self.config.items()))
        java, *words = [
            word.replace("/config", f"{self.directory}/config")
            .replace("$(ZOO_CFG)", "own.cfg")
            .replace("$(MEMORY_LIMIT)", str(MEMORY_LIMIT))
            for word in self._command
            if not word.startswith(("-XX:+Pause", "-XX:Pause", "-Djdk.net.hosts.file"))
        ]
        argv: Argv = [*self.prefix, "env", "-C", self.directory, java, "-Djava.io.tmpdir=tmp", *self.jvm, *words]
        self.process = Process(argv, self.directory / "zookeeper.log")
        if wait:
            self.wait_serving()
        return self


def upkeep_metric(exposition: str, name: str) -> int | None:
    samples = dict(line.split() for line in exposition.splitlines() if not line.startswith("#"))
    value = samples.get(f"zklock_zookeeper_{name}")
    return None if value is None else int(value)


class Upkeep(Process):
    """`zklock-operator upkeep` for `server`, on its host. `options` are further flags."""

    def __init__(
        self,
        server: ZooKeeper,
        /,
        log: Path,
        port: int | None = None,
        entered: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
        **options: object,
    ) -> None:
        self.host, self.port, self.metrics_port = server.host, port or free_port(), free_port()
        self._entered = entered
        ports = {"listen": f"{self.host}:{self.port}", "metrics_listen": f"{self.host}:{self.metrics_port}"}
        settings = flags({"server": server.address, "data_dir": server.data, **ports, **options})
        argv: Argv = [*server.prefix, program("zklock-operator"), "upkeep", *settings]
        super().__init__(argv, log)

    def _get(self, port: int, path: str) -> tuple[int | None, str]:
        self.require_running()
        with self._entered(), contextlib.closing(http.client.HTTPConnection(self.host, port, timeout=30)) as connection:
            try:
                connection.request("GET", path)
            except ConnectionRefusedError:
                return None, ""
            response = connection.getresponse()
            return response.status, response.read().decode()

    def passing(self) -> set[str]:
        """The probes that pass."""
        return {probe for probe in ("startupz", "readyz", "livez") if self._get(self.port, f"/{probe}")[0] == 200}

    def exposition(self) -> str:
        return self._get(self.metrics_port, "/metrics")[1]

    def metric(self, name: str) -> int | None:
        return upkeep_metric(self.exposition(), name)
