"""The operator on the host's network."""

import json

import pytest

from harness import wait_until
from kubernetes import cluster, manifests
from kubernetes.admission import admitting, wait_admitted, wait_endpoints
from kubernetes.mirrors import OPERATORS
from kubernetes.namespace import SLOW

pytestmark = [pytest.mark.slow, pytest.mark.nodes, pytest.mark.timeout(600)]

FURTHER = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node2", "node3"]}]}
VALUES = {
    "hostNetwork": True,
    "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [FURTHER]}}},
    "topologySpreadConstraints": [
        {"maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "DoNotSchedule"}
    ],
}


def test_with_no_spare_node_a_rollout_that_keeps_one_port_and_changes_the_other_refuses_no_pod(ns, system):
    def roll_out(port):
        values = {**VALUES, "ports": {"webhook": port, "metrics": 19080}, "podLabels": {"port": str(port)}}
        cluster.install(*(f"--set-json=operator.{name}={json.dumps(value)}" for name, value in values.items()))
        replicas = system.wait_ready(2, f"{OPERATORS},port={port}")
        wait_endpoints(*replicas)
        return replicas

    try:
        with admitting(ns):
            roll_out(19443)
            replicas = roll_out(19444)
        assert sorted(map(system.node_of, replicas)) == ["node2", "node3"]
        for pod in system.pods(OPERATORS):
            assert pod["status"]["podIP"] == pod["status"]["hostIP"]
            assert pod["status"]["containerStatuses"][0]["restartCount"] == 0

        # The label shows that the operator finds ZooKeeper by the cluster's names.
        ns.apply(manifests.lock(), manifests.pod("a"))
        assert ns.wait_holder() == "a"

        with cluster.isolated(system.node_of(replicas[0])):
            wait_until(
                lambda: "took a silent replica out" in system.logs(replicas[1], "operator"), timeout=SLOW, interval=1
            )
            wait_admitted(ns)
        wait_endpoints(*replicas)
    finally:
        cluster.install()
