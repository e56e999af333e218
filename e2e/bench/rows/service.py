"""How long a Service takes to follow the lock, beside how long it takes to follow a label that is patched by hand."""

import contextlib
import random
import socket
import time
from collections import defaultdict
from collections.abc import Callable

from bench.groups import Group, Stage, fill
from bench.lab import Lab
from bench.results import Figures, Series, in_turn
from harness import in_background, wait_until
from harness.http import Json
from kubernetes import cluster, manifests
from kubernetes.namespace import ROLE

BY_HAND = "bench/role"
SERVE = f"hostname >/tmp/index.html && httpd -p 8080 -h /tmp; {manifests.IDLE}"


class Service:
    def __init__(self, stage: Stage, name: str, label: str) -> None:
        self.stage = stage
        self.name = name
        spec = {"selector": {label: "holder"}, "ports": [{"port": 80, "targetPort": 8080}]}
        (created,) = stage.api.create(stage.ns.name, "services", [{"metadata": {"name": name}, "spec": spec}])
        self.address = created["spec"]["clusterIP"]

    def answer(self) -> str:
        """Who answers a new connection, if anyone. A Service with no pod may be silent, so this gives up soon."""
        with contextlib.suppress(OSError), socket.create_connection((self.address, 80), timeout=0.02) as connection:
            connection.settimeout(2)
            connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
            return b"".join(iter(lambda: connection.recv(4096), b"")).decode().rpartition("\r\n\r\n")[2].strip()
        return ""

    def time_move(self, pod: str, move: Callable[[], float]) -> dict[str, float]:
        """`move` gives the role to the pod, and returns the time to count from."""

        def names_pod(endpoints: Json) -> bool:
            ready = [each for each in endpoints.get("endpoints") or [] if each["conditions"]["ready"]]
            return [each["targetRef"]["name"] for each in ready] == [pod]

        def reached() -> float:
            wait_until(lambda: self.answer() == pod, f"the Service {self.name} to reach {pod}", interval=0.01)
            return time.time()

        slices = cluster.collection(self.stage.ns.name, "endpointslices")
        selector = f"kubernetes.io/service-name={self.name}"
        with self.stage.api.watch(slices, labelSelector=selector, timeoutSeconds=30) as changes:
            next(changes)
            listed = in_background(lambda: next(time.time() for each in changes if names_pod(each)))
            traffic = in_background(cluster.on_node, reached)
            began = move()
            return {"EndpointSlice": listed.result() - began, "traffic": traffic.result() - began}


def rest() -> None:
    """Until kube-proxy, which syncs at most once a second, is ready to act at once."""
    time.sleep(random.uniform(1.3, 1.6))


def service(lab: Lab) -> Figures:
    """From a grant to the Service pointing at the new holder"""
    stage = Stage(lab)
    group, pods = Group(stage, "stream", serving=True), ["plain-0", "plain-1"]
    stage.api.create(stage.ns.name, "pods", [manifests.pod(name, manifests.template(None, SERVE)) for name in pods])
    fill([group])
    stage.ns.wait_ready(len(group.members) + len(pods))
    ours, plain = Service(stage, "zklock", ROLE), Service(stage, "plain", BY_HAND)

    def label(pod: str, role: str) -> float:
        began = time.time()
        stage.api.call("PATCH", f"{stage.pods}/{pod}", {"metadata": {"labels": {BY_HAND: role}}})
        return began

    def step_down() -> dict[str, float]:
        rest()
        holder, successor, _ = stage.ns.line(group.name, len(group.members))
        sidecar, before = stage.ns.socket(holder), time.time()

        def move() -> float:
            sidecar.post(f"/v1/locks/{group.name}/step-down").expect(200)
            return group.wait_grant(before).at

        return ours.time_move(successor, move)

    def one_patch() -> dict[str, float]:
        pods.reverse()
        label(pods[0], "standby")
        wait_until(lambda: not cluster.on_node(plain.answer), "the Service to have no pod")
        rest()
        return plain.time_move(pods[1], lambda: label(pods[1], "holder"))

    def two_patches() -> dict[str, float]:
        pods.reverse()
        rest()
        return plain.time_move(pods[1], lambda: min(label(pods[0], "standby"), label(pods[1], "holder")))

    figures: Figures = defaultdict(lambda: Series("s"))

    def measure(subjects: dict[str, Callable[[], dict[str, float]]], suffix: str = "") -> None:
        for turn in range(1 + lab.size(7, 2)):
            for name in in_turn(subjects, turn):
                for end, seconds in subjects[name]().items():
                    if turn:
                        figures[f"{name}, to {end}{suffix}"].rounds.append([seconds])

    measure({"one bare patch": one_patch, "two bare patches": two_patches, "zklock": step_down})
    lab.cleanup.callback(cluster.control, "proxy", "1s")
    cluster.control("proxy", "100ms")
    measure({"one bare patch": one_patch, "zklock": step_down}, ", quick proxy")
    return dict(sorted(figures.items()))
