"""A new install with `zookeeper.bundled.tls: required` and `namespaces`, and whom it turns away."""

import subprocess
import time

import pytest
import yaml

from harness import wait_until
from kubernetes import cluster, manifests, mirrors, tls
from kubernetes.cluster import CHART, SYSTEM
from kubernetes.namespace import SLOW, Namespace
from kubernetes.tls import ASK_FOR_VOTE, NEW_SESSION, answering, completing_handshake, showing

pytestmark = [pytest.mark.disruptive, pytest.mark.timeout(600)]
REQUIRED = "--set=zookeeper.bundled.tls=required"


@pytest.fixture(autouse=True)
def uninstalled(system):
    tls.uninstall()
    yield
    tls.uninstall()
    cluster.install()


def can_serve(certificate, authorities):
    argv = ["openssl", "verify", "-purpose", "sslserver", "-CAfile", authorities, certificate]
    return subprocess.run(argv, capture_output=True).returncode == 0


def assert_only_the_right_certificates_get_in(system, identity, servers):
    sidecar, peer = identity / "keystore.pem", servers / "peer.pem"
    assert answering(system, NEW_SESSION, showing(sidecar)) == 3
    for stranger in None, showing(None), showing(peer):
        assert answering(system, NEW_SESSION, stranger) == 0

    assert answering(system, ASK_FOR_VOTE, showing(peer)) == 3
    for stranger in None, showing(None), showing(sidecar):
        assert answering(system, ASK_FOR_VOTE, stranger) == 0
    # Only the leader listens for followers.
    assert [completing_handshake(system, 2888, showing(each)) for each in (peer, None, sidecar)] == [1, 0, 0]

    assert can_serve(servers / "server.pem", identity / "ca.crt")
    assert not can_serve(identity / "tls.crt", identity / "ca.crt")


def assert_no_pod_reaches_the_plain_port(ns, system):
    wait_until(lambda: cluster.is_true(ns.get("pods", "plain"), "Ready"), timeout=SLOW, interval=0.2)
    for address in tls.addresses(system):
        calls = [
            ns.exec("plain", "sh", "-c", f"nc -w 10 {address} {port} </dev/null", check=False) for port in (2181, 2182)
        ]
        assert [call.returncode == 0 for call in calls] == [True, False]


def test_a_new_install_is_closed_to_all_but_the_listed_namespaces(ns, other_ns, system, tmp_path):
    cluster.install(REQUIRED, f"--set=namespaces={{{ns.name},{other_ns.name}}}")
    assert answering(system, NEW_SESSION) == 0
    server_pods = {pod["metadata"]["uid"] for pod in system.pods(tls.SERVERS)}
    for namespace in ns, other_ns:
        namespace.apply(manifests.lock(), manifests.pod("a"))
    ns.apply(manifests.pod("plain", manifests.template(lock=None)))
    assert ns.wait_holder() == other_ns.wait_holder() == "a"
    token = ns.token("a", "job")

    identity = tls.save_secret(ns, "zklock-identity", tmp_path / "identity")
    assert_only_the_right_certificates_get_in(
        system, identity, tls.save_secret(system, tls.SECRET, tmp_path / "servers")
    )
    assert_no_pod_reaches_the_plain_port(ns, system)
    with tls.curator_client(system, identity, tmp_path) as client:
        assert client.recipe("mutex", f"/legacy/{ns.name}").acquire().result(SLOW)
    expiry = mirrors.metrics(system, mirrors.leader(system))["zklock_operator_tls_expiry_timestamp_seconds"]
    assert round((expiry - time.time()) / 86400) == 365

    # Secrets that are lost or spoilt are put right.
    pems = system.get("secrets", tls.SECRET)["data"]["peer.pem"]
    system.kubectl("delete", "secret", tls.SECRET, "--wait=false")
    wait_until(lambda: system.get("secrets", tls.SECRET).get("data", {}).get("peer.pem") == pems, interval=0.2)
    ns.kubectl("patch", "secret", "zklock-identity", "--patch", '{"stringData": {"tls.crt": "spoilt"}}')
    wait_until(lambda: b"CERTIFICATE" in mirrors.secret_value(ns, "zklock-identity", "tls.crt"), interval=0.2)
    kept = ns.get("secrets", "zklock-identity")["data"]

    # Without the second namespace.
    cluster.install(REQUIRED, f"--set=namespaces={{{ns.name}}}")
    assert "`namespaces`" in mirrors.wait_reason(other_ns, "job", "Ready", "NamespaceNotAllowed")["message"]
    wait_until(lambda: not other_ns.sidecar_state("a", "job")["held"], interval=0.2)
    wait_until(lambda: not other_ns.get("secrets", "zklock-identity").get("data"), interval=0.2)
    wait_until(lambda: len(system.all("pods", mirrors.OPERATORS)) == 2, interval=0.2)
    with Namespace() as outsider:
        refused = outsider.apply(manifests.lock(), manifests.pod("a"), check=False)
        assert f"namespace {outsider.name} may not use zklock" in refused.stderr
        assert "may not use zklock" in outsider.apply(manifests.workload("Deployment", "web")).stderr
        mirrors.wait_reason(outsider, "job", "Ready", "NamespaceNotAllowed")
        assert (outsider.all("pods"), outsider.all("secrets")) == ([], [])

    assert ns.token("a", "job") == token
    assert ns.get("secrets", "zklock-identity")["data"] == kept
    assert {pod["metadata"]["uid"] for pod in system.pods(tls.SERVERS)} == server_pods


@pytest.mark.slow
def test_rendered_manifests_come_up_closed_and_applying_them_again_changes_nothing(ns, restricted_ns, tmp_path):
    rendered = cluster.helm("template", SYSTEM, CHART, "--namespace", restricted_ns.name, REQUIRED).stdout
    resources = [each for each in yaml.safe_load_all(rendered) if each and each["kind"] != "CustomResourceDefinition"]
    try:
        assert "PodSecurity" not in cluster.kubectl("apply", "--filename=-", stdin=rendered).stderr
        restricted_ns.wait_ready(5)
        restricted_ns.kubectl("rollout", "status", "deployment/zklock")
        ns.apply(manifests.lock(), manifests.pod("a"))
        ns.token("a", "job")
        tls.wait_done(restricted_ns, "required")
        before = restricted_ns.get("secrets", tls.SECRET)["data"]

        cluster.kubectl("apply", "--filename=-", stdin=rendered)
        assert restricted_ns.get("secrets", tls.SECRET)["data"] == before
        identity = tls.save_secret(ns, "zklock-identity", tmp_path / "identity")
        servers = tls.save_secret(restricted_ns, tls.SECRET, tmp_path / "servers")
        assert_only_the_right_certificates_get_in(restricted_ns, identity, servers)
    finally:
        cluster.kubectl("delete", "--filename=-", "--ignore-not-found", stdin=yaml.safe_dump_all(resources))
