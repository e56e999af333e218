"""Whether labelled pods are admitted, and which of the operator's replicas the webhook's Service leads to."""

import contextlib
import json
import threading
from collections.abc import Iterator

from harness import in_background, wait_equal, wait_until
from harness.http import Json
from harness.namespace import BaseNamespace
from kubernetes import cluster, manifests
from kubernetes.mirrors import OPERATORS
from kubernetes.namespace import SLOW, Namespace

_SLICES = cluster.collection(cluster.SYSTEM, "endpointslices")
_OF_WEBHOOK = "kubernetes.io/service-name=zklock"


def admit(ns: BaseNamespace, **query: object) -> None:
    """Has a labelled pod admitted, as a dry run. It must get its sidecar."""
    pod = ns.api.post(cluster.collection(ns.name, "pods"), manifests.pod("probe"), dryRun="All", **query)
    assert pod["spec"]["initContainers"][0]["name"] == "zklock"


def is_admitted(ns: Namespace, timeout: str) -> bool:
    """A pod that passes without a sidecar is no refusal, and raises."""
    try:
        admit(ns, timeout=timeout)
    except ConnectionError:
        # The API server hangs up if the timeout comes while it answers.
        return False
    except AssertionError as refusal:
        if not any(cause in str(refusal) for cause in ("inject.zklock.dev", "Timeout")):
            raise
        return False
    return True


def wait_admitted(ns: Namespace) -> None:
    """Waits for a run of admissions so long that a silent endpoint would have had one of them."""
    wait_until(lambda: all(is_admitted(ns, "2s") for _ in range(20)), "20 admissions in a row", SLOW)


@contextlib.contextmanager
def admitting(ns: BaseNamespace) -> Iterator[None]:
    """Has labelled pods admitted throughout the block. One that is refused fails the test."""
    done = threading.Event()

    def repeat() -> int:
        count = 0
        while not done.wait(0.05):
            admit(ns)
            count += 1
        return count

    admitted = in_background(repeat)
    try:
        yield
    finally:
        done.set()
    assert admitted.result() > 0


def _ready_in(endpoint_slice: Json) -> list[str]:
    listed = endpoint_slice.get("endpoints") or []
    return sorted(each["targetRef"]["name"] for each in listed if each["conditions"]["ready"])


def wait_endpoints(*replicas: str) -> None:
    def ready() -> list[list[str]]:
        return [_ready_in(each) for each in cluster.read_json(_SLICES, labelSelector=_OF_WEBHOOK)["items"]]

    wait_equal(ready, [sorted(replicas)], SLOW, interval=0.2)


@contextlib.contextmanager
def never_without_endpoints() -> Iterator[None]:
    since = cluster.read_json(_SLICES)["metadata"]["resourceVersion"]
    yield
    changes = cluster.read(_SLICES, labelSelector=_OF_WEBHOOK, watch=1, resourceVersion=since, timeoutSeconds=1)
    history = [_ready_in(json.loads(line)["object"]) for line in (changes or "").splitlines()]
    assert history and all(history), history


def replicas_on_the_further_nodes(system: Namespace) -> dict[str, str]:
    """Moves the two replicas off the control plane's node and apart, and gives the node of each."""
    further = cluster.nodes()[1:]
    while True:
        nodes = {pod: system.node_of(pod) for pod in system.wait_ready(2, OPERATORS)}
        empty = [node for node in further if node not in nodes.values()]
        if not empty:
            wait_endpoints(*nodes)
            return nodes
        misplaced = next((pod for pod, node in nodes.items() if node not in further), min(nodes))
        others = [node for node in cluster.nodes() if node != empty[0]]
        cluster.kubectl("cordon", *others)
        try:
            system.kubectl("delete", "pod", misplaced)
            system.wait_ready(2, OPERATORS)
        finally:
            cluster.kubectl("uncordon", *others)
