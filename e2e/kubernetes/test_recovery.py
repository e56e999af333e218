"""The operator after the bundled ensemble has lost its data."""

import shutil

import pytest

from harness import wait_until
from kubernetes import cluster, manifests, mirrors
from kubernetes.mirrors import wait_holders, wait_reason
from kubernetes.namespace import SLOW

pytestmark = [pytest.mark.slow, pytest.mark.disruptive, pytest.mark.timeout(360)]

SERVERS = "app.kubernetes.io/component=zookeeper"


def test_when_zookeeper_loses_its_data_the_lock_returns_with_a_higher_token_and_no_pod_restarts(ns, system):
    ns.apply(manifests.lock(sessionTimeout="6s"), manifests.pod("a"), manifests.pod("b"))
    holder, _ = ns.queue("job", 2)
    token = ns.token(holder, "job")

    system.kubectl("scale", "statefulset", "zklock-zookeeper", "--replicas=0")
    try:
        wait_until(lambda: not system.all("pods", SERVERS), timeout=SLOW, interval=0.2)
        wait_reason(ns, "job", "Ready", "ZooKeeperUnreachable")
        wait_holders(ns)
        for claim in system.all("persistentvolumeclaims"):
            volume = cluster.read_json(f"/api/v1/persistentvolumes/{claim['spec']['volumeName']}")
            shutil.rmtree(cluster.node_path(volume["spec"]["local"]["path"]) / "version-2")
    finally:
        system.kubectl("scale", "statefulset", "zklock-zookeeper", "--replicas=3")
        system.wait_ready(3, SERVERS)

    holder, _ = ns.queue("job", 2)
    wait_holders(ns, holder)
    assert int(ns.token(holder, "job")) > int(token)
    mirrors.wait_event(ns, "Settling", "session timeout")
    for pod in ns.pods():
        containers = pod["status"]["initContainerStatuses"] + pod["status"]["containerStatuses"]
        assert [container["restartCount"] for container in containers] == [0, 0]
