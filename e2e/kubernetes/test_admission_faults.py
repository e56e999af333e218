"""Labelled pods are admitted through the loss of a replica, or of its node."""

import contextlib

import pytest

from harness import wait_equal, wait_until
from kubernetes import cluster
from kubernetes.admission import is_admitted, never_without_endpoints, wait_admitted, wait_endpoints
from kubernetes.cluster import condition
from kubernetes.mirrors import OPERATORS, leader
from kubernetes.namespace import SLOW
from kubernetes.node_death import Scene

pytestmark = pytest.mark.slow

# The kubelet's probes go to another port, and so still pass.
WEBHOOK_FILTER = """
table ip webhook {
    set silent { type ipv4_addr; }
    chain outgoing { type filter hook postrouting priority 0; ip daddr @silent tcp dport 9443 drop; }
}
"""


def counts_as_ready(node):
    return condition(cluster.read_json(f"/api/v1/nodes/{node}"), "Ready")["status"] == "True"


@pytest.mark.nodes
@pytest.mark.timeout(360)
def test_pods_are_admitted_again_before_kubernetes_notices_that_a_replicas_node_is_dead(ns, system):
    scene = Scene(ns, system)
    wait_equal(lambda: ns.fetch("job"), "doomed", SLOW)

    @contextlib.contextmanager
    def node_dead():
        with cluster.isolated(scene.node):
            wait_endpoints(scene.standby)
            wait_admitted(ns)
            assert counts_as_ready(scene.node)
            yield
        wait_endpoints(scene.leader, scene.standby)

    with never_without_endpoints():
        with node_dead():
            assert scene.journal.wait("command", after=scene.first).pod == "heir"
            wait_equal(lambda: ns.fetch("job"), "heir", SLOW)
        token = ns.token("heir", "job")
        # Its replica now stands by.
        with node_dead():
            assert leader(system) == scene.standby

    ns.wait_queue("job", "heir", "doomed")
    assert ns.token("heir", "job") == token
    scene.journal.assert_one_at_a_time()


@pytest.fixture
def silence(system):
    """Gives a function that makes just these replicas' webhooks silent to the API server."""

    def change(*replicas):
        addresses = [system.get("pods", each)["status"]["podIP"] for each in replicas]
        added = [f"add element ip webhook silent {{ {address} }}" for address in addresses]
        cluster.control("exec", "nft", "--file=-", stdin="\n".join(["flush set ip webhook silent", *added, ""]))

    cluster.control("exec", "nft", "--file=-", stdin=WEBHOOK_FILTER)
    yield change
    cluster.control("exec", "nft", "delete table ip webhook")


@pytest.mark.disruptive
@pytest.mark.timeout(360)
def test_the_endpoints_follow_whichever_replica_works_and_with_none_no_pod_is_admitted(ns, system, silence):
    a, b = system.wait_ready(2, OPERATORS)
    wait_endpoints(a, b)

    def wait_marked(replica):
        wait_equal(lambda: condition(system.get("pods", replica), "Ready").get("reason"), "WebhookUnreachable")

    with never_without_endpoints():
        for silent, working in (a, b), (b, a):
            silence(silent)
            wait_endpoints(working)
            wait_marked(silent)
            wait_admitted(ns)

        silence(a, b)
        # Longer than the webhook's own timeout, after which one that failed open would admit the pod.
        assert not is_admitted(ns, "20s")
        silence()
        wait_endpoints(a, b)

        system.signal(a, "operator", "STOP")
        try:
            wait_endpoints(b)
            wait_admitted(ns)
        finally:
            system.signal(a, "operator", "CONT")
        wait_endpoints(a, b)

        def restarts():
            return system.get("pods", b)["status"]["containerStatuses"][0]["restartCount"]

        before = restarts()
        system.signal(b, "operator", "KILL")
        wait_admitted(ns)
        wait_until(lambda: restarts() > before, timeout=SLOW, interval=0.2)
        wait_endpoints(a, b)
    wait_admitted(ns)
