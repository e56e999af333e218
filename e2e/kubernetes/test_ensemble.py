"""The bundled ensemble on three nodes: its leader's death, hangs, restarts under a lagging DNS, and its disk."""

import contextlib
import json
import time
import uuid

import pytest

from harness import in_background, stays, wait_equal, wait_until
from harness.sidecar import hold_request
from kubernetes import cluster, manifests, mirrors, tls
from kubernetes.ensemble import SERVERS, Holders
from kubernetes.namespace import SLOW

pytestmark = [pytest.mark.slow, pytest.mark.nodes, pytest.mark.timeout(900)]

DNS_LAG = 25
# The liveness probe's minute, and time for the kubelet to act.
RESTART = 80


def others(server):
    return [each for each in SERVERS if each != server]


@contextlib.contextmanager
def dns_server_frozen():
    """Look-ups go unanswered, as they do when a node dies with a replica of the DNS server on it."""
    process = cluster.node_path("/run/dnsmasq.pid").read_text().strip()
    cluster.control("exec", "kill", "-STOP", process)
    try:
        yield
    finally:
        cluster.control("exec", "kill", "-CONT", process)


def may_evict(system, server):
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": server}}
    path = f"{cluster.collection(system.name, 'pods')}/{server}/eviction?dryRun=All"
    done = cluster.kubectl("create", f"--raw={path}", "--filename=-", stdin=json.dumps(eviction), check=False)
    assert done.returncode == 0 or "disruption budget" in done.stderr, done.stderr
    return done.returncode == 0


def test_every_holder_outlasts_a_dead_leader_a_hung_one_and_restarts_that_dns_lags_behind(ns, system, ensemble):
    # The test reaches pods through the first node, so that one must stay.
    while system.node_of(leader := ensemble.leader()) == "node":
        ensemble.replace(leader)
    ensemble.wait_whole()
    doomed = system.node_of(leader)
    holders = Holders(ns, 8, [node for node in cluster.nodes() if node != doomed])
    # A sidecar that has just connected has a longer lease than it will settle to.
    holders.assert_kept(4)

    with dns_server_frozen(), cluster.isolated(doomed):
        holders.assert_kept()
    ensemble.wait_whole()

    leader = ensemble.leader()
    wait_until(lambda: may_evict(system, others(leader)[0]), interval=0.5)
    with ensemble.frozen(leader):
        wait_equal(ensemble.ready, others(leader), timeout=30, interval=0.5)
        wait_until(lambda: not may_evict(system, others(leader)[0]), interval=0.5)
        holders.assert_kept(0)
    ensemble.wait_whole()

    with cluster.dns_lag(DNS_LAG):
        for server in reversed(SERVERS):
            ensemble.replace(server)
        holders.assert_kept()


def test_a_server_that_hangs_or_is_left_out_is_restarted_and_nobody_is_for_a_lost_quorum(ns, ensemble):
    holders = Holders(ns, 2, cluster.nodes())
    expected = ensemble.restarts()
    for fault in ensemble.frozen, ensemble.cut_from_its_peers:
        server = others(ensemble.leader())[0]
        expected[server] += 1
        with fault(server):
            began = time.monotonic()
            wait_equal(ensemble.ready, others(server), timeout=30, interval=0.5)
            print(f"{fault.__name__}: unready after {time.monotonic() - began:.0f} s")
            wait_equal(ensemble.restarts, expected, timeout=2 * RESTART, interval=0.5)
            print(f"{fault.__name__}: restarted after {time.monotonic() - began:.0f} s")
        ensemble.wait_whole()
    holders.assert_kept(0)

    with ensemble.cut_from_its_peers(SERVERS[0]), ensemble.cut_from_its_peers(SERVERS[1]):
        wait_equal(ensemble.ready, [], timeout=30, interval=0.5)
        stays(lambda: ensemble.restarts() == expected, RESTART, interval=1)


def test_released_holders_outlast_an_upgrade_and_further_restarts_while_dns_lags_and_a_rollback(ns, system, ensemble):
    def roll(action, *arguments):
        action(*arguments)
        system.kubectl("rollout", "status", "statefulset", "zklock-zookeeper", "--timeout=5m")

    def assert_nothing_else_changed():
        """A rotation would begin once all are available, which is within the time that the holders are watched."""
        system.kubectl("wait", "statefulset/zklock-zookeeper", "--for=jsonpath={.status.availableReplicas}=3")
        holders.assert_kept()
        assert tls.annotations(system)["zklock.dev/progress"] == "stage required: done"
        assert mirrors.secret_value(system, tls.SECRET, "server.pem") == certificate

    try:
        cluster.helm("uninstall", cluster.SYSTEM, "--namespace", cluster.SYSTEM, "--wait")
        cluster.control("install-released", "--set=zookeeper.bundled.tls=required")
        holders = Holders(ns, 6, cluster.nodes())
        assert "localhost/zklock:0.1.1" in str(ns.pods()[0]["spec"])
        certificate = mirrors.secret_value(system, tls.SECRET, "server.pem")
        with cluster.dns_lag(DNS_LAG):
            roll(cluster.install)
            assert_nothing_else_changed()
            roll(system.kubectl, "rollout", "restart", "statefulset", "zklock-zookeeper")
            holders.assert_kept()
        roll(cluster.helm, "rollback", cluster.SYSTEM, "1", "--namespace", cluster.SYSTEM, "--wait")
        assert_nothing_else_changed()
    finally:
        roll(cluster.install)


def test_holds_that_log_more_than_the_alert_allows_leave_less_than_that_on_each_volume(ns, ensemble):
    ns.apply(manifests.lock(), manifests.pod("a"))
    ns.token("a", "job")
    sidecar = ns.socket("a")
    callers, holds, data = 4, 5000, "x" * 65_000
    assert callers * holds * len(data) > 1.2 * 2**30

    def caller():
        for _ in range(holds):
            request = hold_request({"name": "job", "key": str(uuid.uuid4())}, data=data, ttl="1m")
            hold = sidecar.post("/v1/holds", request).expect(201)
            sidecar.request("DELETE", f"/v1/holds/{hold['id']}").expect(204)

    running, sizes = [in_background(caller) for _ in range(callers)], []

    def done():
        sizes.extend(ensemble.metric(server, "log_bytes") for server in SERVERS)
        return all(each.done() for each in running)

    wait_until(done, "the holds", 6 * SLOW, interval=1)
    for each in running:
        each.result()
    print(f"the logs took at most {max(sizes) / 2**20:.0f} MiB")
    assert max(sizes) < 5 * 128 * 2**20
