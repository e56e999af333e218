"""Pods behind a labelled Service: which of them it selects, and what it is told."""

import json
from collections.abc import Callable, Iterable

from harness import wait_equal, wait_until
from harness.api import collection
from harness.http import Json
from harness.namespace import BaseNamespace
from harness.waiting import SLOW
from kubernetes import manifests

POD_UID = "zklock.dev/pod-uid"
SELECTED_POD = "zklock.dev/selected-pod"
NO_POD = {POD_UID: "none"}


def _pods(slices: Iterable[Json]) -> list[str]:
    """Ready or not. While a replaced Service has no selector, Kubernetes mirrors its pod into a second slice."""
    return sorted({endpoint["targetRef"]["name"] for each in slices for endpoint in each.get("endpoints") or []})


def _slices_of(service: str) -> str:
    return f"kubernetes.io/service-name={service}"


def endpoints(ns: BaseNamespace, service: str = "web") -> list[str]:
    return _pods(ns.all("endpointslices", _slices_of(service)))


def wait_selected(ns: BaseNamespace, pod: str | None, service: str = "web") -> None:
    """Waits until the selector, the annotation and the EndpointSlices all name this pod alone, or none."""

    def shown() -> tuple[Json, str, list[str]]:
        found = ns.get("services", service)
        annotation = found["metadata"].get("annotations", {}).get(SELECTED_POD)
        return found["spec"].get("selector"), annotation, endpoints(ns, service)

    expected = ({POD_UID: ns.get("pods", pod)["metadata"]["uid"]}, pod, [pod]) if pod else (NO_POD, "", [])
    wait_equal(shown, expected, SLOW, interval=0.2)


def endpoint_history(ns: BaseNamespace, service: str = "web") -> Callable[[], list[list[str]]]:
    """Gives a function that lists each set of pods that the Service's EndpointSlices have had since now, in order."""
    path = collection(ns.name, "endpointslices")
    start = ns.api.read_json(path, labelSelector=_slices_of(service))

    def history() -> list[list[str]]:
        since = start["metadata"]["resourceVersion"]
        later = ns.api.read(path, watch=1, labelSelector=_slices_of(service), resourceVersion=since, timeoutSeconds=1)
        slices = {each["metadata"]["name"]: each for each in start["items"]}
        sets = [_pods(slices.values())]
        for event in map(json.loads, (later or "").splitlines()):
            slices[event["object"]["metadata"]["name"]] = {} if event["type"] == "DELETED" else event["object"]
            if (now := _pods(slices.values())) != sets[-1]:
                sets.append(now)
        return sets

    return history


def server(**annotations: str) -> Json:
    base = manifests.template(script=manifests.SERVE, annotations=annotations)
    base["spec"]["containers"][0]["ports"] = [{"name": "http", "containerPort": 8080}]
    return base


def step_down(ns: BaseNamespace, holder: str) -> None:
    ns.token(holder, "job")
    ns.socket(holder).post("/v1/locks/job/step-down").expect(200)


def wait_warning(ns: BaseNamespace, name: str, reason: str, text: str) -> None:
    def found() -> bool:
        events = [each for each in ns.all("events") if each["involvedObject"]["kind"] == "Service"]
        said = [each for each in events if (each["involvedObject"]["name"], each["reason"]) == (name, reason)]
        return any(each["type"] == "Warning" and text in each["message"] for each in said)

    wait_until(found, f"an Event {reason} on the Service {name}", interval=0.2)
