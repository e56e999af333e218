"""Pods that placement ranks, what it says of them, and the overlap checker's verdict on their grants."""

import json
from collections.abc import Mapping
from typing import Self

from faults.checker import Era, History, check
from faults.recorder import Recorder
from harness import wait_equal
from harness.http import Json
from harness.namespace import BaseNamespace
from harness.waiting import SLOW
from kubernetes import manifests

FAST = {"tier": "fast"}
PREFER_FAST = [{"podLabels": FAST}]


def pod(name: str, labels: Mapping[str, str] | None = None, base: Json | None = None) -> Json:
    manifest = manifests.pod(name, base)
    manifest["metadata"]["labels"] = {**manifest["metadata"]["labels"], **(labels or {})}
    return manifest


def place(ns: BaseNamespace, **fields: object) -> None:
    """Sets these fields of the placement of the lock `job`. None removes one."""
    ns.kubectl("patch", "dlock", "job", "--type=merge", "--patch", json.dumps({"spec": {"placement": fields}}))


def wait_explained(ns: BaseNamespace, **expected: str) -> None:
    """Waits for `holder`, `next` or `lastMove` in the status to be "NAME REASON"."""

    def explained() -> dict[str, str]:
        placement = ns.lock("job").get("status", {}).get("placement", {})
        return {key: "{name} {reason}".format(**placement[key]) for key in expected if key in placement}

    wait_equal(explained, expected, SLOW, interval=0.2)


def tokens(ns: BaseNamespace) -> list[str]:
    """Those of the holders and then the waiters, as far as the status lists them."""
    status = ns.lock("job")["status"]
    return [each["token"] for each in status.get("holders", []) + status.get("waiters", [])]


class Contest:
    """Starts pods for the lock `job` one by one, and at the end checks every promise that their sidecars made."""

    def __init__(self, ns: BaseNamespace, permits: int = 1) -> None:
        self._ns = ns
        self._permits = permits
        self.recorders: dict[str, Recorder] = {}

    def join(self, manifest: Json, reads: bool = False) -> None:
        """Returns once the pod is in the queue and its application runs."""
        name = manifest["metadata"]["name"]
        self._ns.start(manifest)
        self.recorders[name] = Recorder(self._ns.socket(name), name, "job", reads=reads)
        self.recorders[name].obliging = True

        def has_joined() -> bool:
            status = self._ns.lock("job").get("status", {})
            names = [each["name"] for each in status.get("holders", []) + status.get("waiters", [])]
            return name in names and self._ns.get("pods", name)["status"].get("phase") == "Running"

        wait_equal(has_joined, True, SLOW, interval=0.2)

    def holders(self) -> list[str]:
        """By their sidecars' own word, which needs no operator."""
        return sorted(name for name, recorder in self.recorders.items() if recorder.token())

    def wait_holders(self, *names: str) -> None:
        wait_equal(self.holders, sorted(names), SLOW)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        history = History(eras=[Era(permits=self._permits)])
        for recorder in self.recorders.values():
            recorder.stop()
            recorder.add_to(history)
        assert check(history) == []
