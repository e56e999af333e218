"""Reading what the operator shows, and reaching the operator itself."""

import base64
import contextlib
import hashlib
import hmac
import json
import urllib.request
from collections.abc import Callable, Iterator

from kazoo.client import KazooClient

from harness import wait_until
from harness.api import collection, condition, is_true
from harness.http import Json
from harness.monitoring import samples
from harness.namespace import BaseNamespace
from kubernetes import cluster
from kubernetes.namespace import ROLE, SLOW, Namespace, zookeeper_client

HELD = "zklock.dev/held"
OPERATORS = "app.kubernetes.io/component=operator"


def wait_reason(ns: BaseNamespace, lock: str, kind: str, reason: str) -> Json:
    """The lock's condition of this kind, once it has this reason."""

    def found() -> Json | None:
        current = condition(ns.lock(lock), kind)
        return current if current.get("reason") == reason else None

    return wait_until(found, f"{kind} of {lock} to have the reason {reason}", SLOW, interval=0.2)


def wait_status(ns: BaseNamespace, lock: str, **fields: object) -> Json:
    """The lock's status, once it has these fields."""

    def found() -> Json | None:
        status: Json = ns.lock(lock).get("status", {})
        return status if all(status.get(name) == value for name, value in fields.items()) else None

    return wait_until(found, f"the status of {lock} to have {fields}", SLOW, interval=0.2)


def wait_holders(ns: BaseNamespace, *pods: str) -> None:
    wait_until(lambda: ns.holders() == sorted(pods), f"the holders to be {pods}", SLOW, interval=0.2)


def wait_event(ns: BaseNamespace, reason: str, text: str) -> None:
    def found() -> bool:
        return any(event["reason"] == reason and text in event["message"] for event in ns.all("events"))

    wait_until(found, f"an Event {reason} that says {text!r}", interval=0.2)


def role_history(ns: BaseNamespace) -> Callable[[], list[list[str]]]:
    """Gives a function that lists each set of pods to have passed for holders since now, in order."""
    path = collection(ns.name, "pods")
    start = json.loads(ns.api.read(path) or "")

    def history() -> list[list[str]]:
        later = ns.api.read(path, watch=1, resourceVersion=start["metadata"]["resourceVersion"], timeoutSeconds=1)
        events = [{"type": "ADDED", "object": pod} for pod in start["items"]]
        events += map(json.loads, (later or "").splitlines())
        holders: set[str] = set()
        sets: list[list[str]] = [[]]
        for event in events:
            pod = event["object"]
            passes = pod["metadata"].get("labels", {}).get(ROLE) == "holder" or is_true(pod, HELD)
            (holders.add if passes and event["type"] != "DELETED" else holders.discard)(pod["metadata"]["name"])
            if sets[-1] != sorted(holders):
                sets.append(sorted(holders))
        return sets[1:]

    return history


def secret_value(ns: BaseNamespace, name: str, key: str) -> bytes:
    return base64.b64decode(wait_until(lambda: ns.get("secrets", name).get("data", {}).get(key), interval=0.2))


def credentials(ns: BaseNamespace) -> dict[str, str]:
    """The namespace's identity without its floor, which each new session of the operator raises."""
    return {key: value for key, value in ns.get("secrets", "zklock-identity").get("data", {}).items() if key != "floor"}


def as_tenant(ns: BaseNamespace, system: BaseNamespace) -> contextlib.AbstractContextManager[KazooClient]:
    """A ZooKeeper client with the namespace's identity."""
    return zookeeper_client(system, secret_value(ns, "zklock-identity", "digest").decode())


def operator_digest(system: BaseNamespace) -> str:
    """The operator's identity, derived as docs/troubleshooting.md says."""
    secret = secret_value(system, "zklock-operator-credential", "secret")
    password = base64.urlsafe_b64encode(hmac.digest(secret, b"zklock-operator", hashlib.sha256)).rstrip(b"=")
    return f"zklock-operator:{password.decode()}"


def as_operator(system: BaseNamespace) -> contextlib.AbstractContextManager[KazooClient]:
    """A ZooKeeper client with the operator's identity."""
    return zookeeper_client(system, operator_digest(system))


def leader(system: BaseNamespace) -> str:
    return str(wait_until(lambda: system.get("leases", "zklock").get("spec", {}).get("holderIdentity")))


def metrics(system: Namespace, pod: str) -> dict[str, float]:
    """An operator replica's samples, each by its name and labels."""
    url = f"http://{system.get('pods', pod)['status']['podIP']}:8080/metrics"

    def scrape() -> str:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as response:
            return str(response.read().decode())

    return samples(cluster.on_node(scrape))


@contextlib.contextmanager
def operator_stopped(system: Namespace) -> Iterator[None]:
    system.kubectl("scale", "deployment", "zklock", "--replicas=0")
    try:
        wait_until(lambda: not system.all("pods", OPERATORS), interval=0.2)
        yield
    finally:
        system.kubectl("scale", "deployment", "zklock", "--replicas=2")
        system.wait_ready(2, OPERATORS)
