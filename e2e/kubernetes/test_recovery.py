"""The operator after lost data, a wrong credential, a missed deletion and a malformed object."""

import json
import shutil

import pytest

from harness import wait_until
from kubernetes import cluster, manifests, mirrors
from kubernetes.mirrors import wait_holders, wait_reason
from kubernetes.namespace import SLOW

pytestmark = [pytest.mark.disruptive, pytest.mark.timeout(360)]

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


def test_a_lock_that_the_operator_cannot_read_says_so_and_stops_no_other(ns):
    """Stands in for an object that a later release's CRD let in."""
    crd = "customresourcedefinition", "distributedlocks.zklock.dev"
    modes = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/mode/enum"

    def patch_crd(*steps):
        cluster.kubectl("patch", *crd, "--field-manager=helm", "--type=json", "--patch", json.dumps(steps))

    patch_crd({"op": "add", "path": f"{modes}/0", "value": "Barrier"})
    try:
        wait_until(lambda: ns.apply(manifests.lock("later", mode="Barrier"), check=False).returncode == 0, interval=0.5)
    finally:
        patch_crd({"op": "remove", "path": f"{modes}/0"})
    ns.apply(manifests.lock(), manifests.pod("a"))
    assert "Barrier" in wait_reason(ns, "later", "Ready", "InvalidSpec")["message"]
    wait_holders(ns, "a")
