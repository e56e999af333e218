"""An install beside the shared one, for tests that would spoil that one's key, memory or root."""

import base64
import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from kazoo.client import KazooClient

from harness import Process, Sidecar, ZooKeeper, free_port, program, wait_until
from harness.http import Json
from harness.namespace import BaseNamespace
from kubernetes.mirrors import operator_digest, secret_value

CREDENTIAL = "zklock-operator-credential"
MEMORY = "zklock.dev/memory"


class Apart:
    """Its Secret is in the namespace `home`, and its chroot is its own. It admits no pods: tests start sidecars."""

    def __init__(self, home: BaseNamespace, zookeeper: ZooKeeper, folder: Path, chroot: str | None = None) -> None:
        self.home, self.zookeeper, self._folder = home, zookeeper, folder
        self.chroot = chroot or f"/{home.name}"

    @property
    def servers(self) -> str:
        return f"{self.zookeeper.address}{self.chroot}"

    @property
    def root(self) -> str:
        return f"{self.chroot}/zklock"

    @contextlib.contextmanager
    def operator(self, *flags: str) -> Iterator[Process]:
        flags += f"--servers={self.servers}", f"--namespace={self.home.name}", "--pod-name=apart"
        flags += "--leader-election=false", f"--listen=127.0.0.1:{free_port()}"
        log = self._folder / f"operator-{free_port()}.log"
        with Process([program("zklock-operator"), "run", *flags], log, self.home.api.environment()) as process:
            try:
                yield process
            finally:
                print(process.output())

    def sidecar(self, ns: BaseNamespace, name: str) -> Sidecar:
        """With the namespace's identity as it is now."""
        secret_value(ns, "zklock-identity", "floor")
        credentials = self._folder / f"{name}-identity"
        credentials.mkdir()
        for key, value in ns.get("secrets", "zklock-identity")["data"].items():
            (credentials / key).write_bytes(base64.b64decode(value))
        return Sidecar(self._folder, self.servers, name, namespace=ns.name, credentials=credentials)

    @contextlib.contextmanager
    def client(self) -> Iterator[KazooClient]:
        """With the operator's identity."""
        client = self.zookeeper.kazoo(auth_data=[("digest", operator_digest(self.home))])
        try:
            yield client
        finally:
            client.stop()

    def born(self) -> int:
        """The root's time of creation."""
        with self.client() as client:
            return int(client.exists(self.root).ctime)

    def memory(self) -> Json:
        def annotations() -> Json:
            found: Json = self.home.get("secrets", CREDENTIAL).get("metadata", {}).get("annotations", {})
            return found

        memory: Json = json.loads(wait_until(lambda: annotations().get(MEMORY), "the operator's memory"))
        return memory

    def witness(self) -> str:
        return f"{self.root}/.witness-{self.memory()['owner']}"


def token(sidecar: Sidecar, lock: str = "job", **request: object) -> int:
    """That of a hold which is granted as soon as the lock can be, and released."""

    def granted() -> Json | None:
        answer = sidecar.acquire({"name": lock, **request}, timeout="1s", ttl="1m")
        return answer.json if "id" in answer.json else None

    hold = wait_until(granted, f"a grant of {lock}", interval=0.1)
    sidecar.request("DELETE", f"/v1/holds/{hold['id']}").expect(204)
    return int(hold["locks"][0]["token"])
