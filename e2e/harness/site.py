"""One test's share of a server: a namespace, a folder, and the processes started in them."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from kazoo.client import KazooClient
from kazoo.exceptions import NoNodeError

from harness.process import Argv, Process
from harness.proxy import Proxy
from harness.sidecar import Sidecar, define, zklock
from harness.zookeeper import Endpoint


class Site:
    """Everything that a site starts is stopped when its `with` block ends."""

    def __init__(self, zookeeper: Endpoint) -> None:
        self.zookeeper = zookeeper
        self.namespace = f"test-{os.urandom(5).hex()}"
        self.cleanup = contextlib.ExitStack()
        # Not pytest's tmp_path, which can be too long for a socket's address and is closed to other users.
        self.directory = Path(tempfile.mkdtemp(prefix="zklock-"))
        self.directory.chmod(0o755)
        self.cleanup.callback(shutil.rmtree, self.directory)

    def define(self, name: str = "job", **options: Any) -> str:
        """Defines a lock in this namespace, and returns its name."""
        define(name, **{"servers": self.zookeeper.address, "namespace": self.namespace, **options})
        return name

    def retire(self) -> subprocess.CompletedProcess[str]:
        """Runs `zklock retire job` to its end, whatever its exit code."""
        return zklock("retire", "job", "--servers", self.zookeeper.address, "--namespace", self.namespace)

    def sidecar(self, name: str, **options: Any) -> Sidecar:
        options = {"servers": self.zookeeper.address, "namespace": self.namespace, **options}
        return self.cleanup.enter_context(Sidecar(self.directory, name=name, **options))

    def spawn(self, argv: Argv, env: Mapping[str, str] | None = None, piped: bool = False) -> Process:
        log = self.directory / f"{Path(argv[0]).name}-{os.urandom(3).hex()}.log"
        return self.cleanup.enter_context(Process(argv, log, env, piped))

    def proxy(self, target: Endpoint | None = None) -> Proxy:
        """A proxy to the server, or to `target`. Give a sidecar `servers=proxy.address` to put it behind it."""
        return self.cleanup.enter_context(Proxy(target or self.zookeeper))

    def kazoo(self, **options: Any) -> KazooClient:
        """A Kazoo client with a session of its own."""
        client = self.zookeeper.kazoo(**options)
        self.cleanup.callback(client.close)
        self.cleanup.callback(client.stop)
        return client

    @functools.cached_property
    def zk(self) -> KazooClient:
        """The test's own view of ZooKeeper."""
        return self.kazoo()

    def path(self, *parts: str) -> str:
        """A znode below this namespace's, as in `path("job", "queue")`."""
        return "/".join(["/zklock", self.namespace, *parts])

    def children(self, path: str) -> list[str]:
        """The names below `path` in the order of their sequence numbers. A missing node has none."""
        try:
            return sorted(self.zk.get_children(path), key=lambda name: name[-10:])
        except NoNodeError:
            return []

    def amend(self, lock: str, **fields: object) -> None:
        """Changes a stored definition in the ways that only the operator does."""
        stored, stat = self.zk.get(self.path(lock))
        self.zk.set(self.path(lock), json.dumps({**json.loads(stored), **fields}).encode(), stat.version)

    def logs(self) -> str:
        return "\n".join(
            f"--- {log.name}\n{log.read_text(errors='replace')[-4000:]}"
            for log in sorted(self.directory.glob("*.log"), key=lambda log: log.stat().st_mtime)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cleanup.close()
