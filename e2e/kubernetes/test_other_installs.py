"""Installs that take the shared one's place: rendered manifests, and an external ensemble."""

import pytest
import yaml

from harness import ZooKeeper, wait_until
from kubernetes import cluster, manifests
from kubernetes.cluster import CHART, NODE, SYSTEM, condition
from kubernetes.namespace import SLOW
from security.authority import Authority

pytestmark = [pytest.mark.disruptive, pytest.mark.timeout(600)]


@pytest.fixture(scope="module", autouse=True)
def uninstalled(system):
    cluster.helm("uninstall", SYSTEM, "--namespace", SYSTEM, "--no-hooks")
    yield
    cluster.install()


def fail_over(ns):
    old, new = ns.line("job", 2)
    assert ns.wait_holder() == old
    token = ns.token(old, "job")
    ns.kubectl("delete", "pod", old)
    assert ns.wait_holder() == new
    assert int(ns.token(new, "job")) > int(token)


def test_rendered_manifests_work_with_no_values_in_a_restricted_namespace(ns, restricted_ns):
    rendered = cluster.helm("template", "plain", CHART, "--namespace", restricted_ns.name).stdout
    resources = [each for each in yaml.safe_load_all(rendered) if each and each["kind"] != "CustomResourceDefinition"]
    try:
        assert "PodSecurity" not in cluster.kubectl("apply", "--filename=-", stdin=rendered).stderr
        restricted_ns.wait_ready(5)
        restricted_ns.kubectl("rollout", "status", "deployment/plain-zklock")
        ns.apply(manifests.lock(), manifests.pod("a"), manifests.pod("b"))
        fail_over(ns)

        assert "created" not in cluster.kubectl("apply", "--filename=-", stdin=rendered).stdout
        assert len(restricted_ns.all("pods")) == 5
        ns.apply(manifests.pod("c"))
    finally:
        cluster.kubectl("delete", "--filename=-", "--ignore-not-found", stdin=yaml.safe_dump_all(resources))


@pytest.fixture
def external(tmp_path, system):
    """A server on the node, not yet started, that demands mutual TLS and SASL. Its credentials are in a Secret."""
    authority = Authority(tmp_path / "authority")
    certificate, key = authority.issue("zklock")
    (tmp_path / "keys.pem").write_text("".join(authority.issue("server", f"IP:{NODE}")))
    (tmp_path / "trusted.pem").write_text(authority.certificate)
    login = 'org.apache.zookeeper.server.auth.DigestLoginModule required user_zklock="sesame"'
    (tmp_path / "jaas.conf").write_text(f"Server {{ {login}; }};")
    server = ZooKeeper(
        tmp_path,
        prefix=["nsenter", f"--net={cluster.node_network()}"],
        jvm=[f"-Djava.security.auth.login.config={tmp_path / 'jaas.conf'}"],
        config={
            "serverCnxnFactory": "org.apache.zookeeper.server.NettyServerCnxnFactory",
            "secureClientPortAddress": NODE,
            "secureClientPort": 2281,
            "ssl.keyStore.location": tmp_path / "keys.pem",
            "ssl.trustStore.location": tmp_path / "trusted.pem",
            "authProvider.1": "org.apache.zookeeper.server.auth.SASLAuthenticationProvider",
            "sessionRequireClientSASLAuth": "true",
            "fips-mode": "false",
        },
    )
    files = {"ca.crt": authority.certificate, "tls.crt": certificate, "tls.key": key}
    files |= {"sasl-username": "zklock", "sasl-password": "sesame"}
    system.apply({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "ensemble"}, "stringData": files})
    yield server
    server.kill()
    system.kubectl("delete", "secret", "ensemble")


def test_an_external_ensemble_works_with_mutual_tls_sasl_and_a_chroot_once_it_can_be_reached(ns, system, external):
    cluster.install(
        f"--set=zookeeper.external.servers={NODE}:2281/teams/locks",
        "--set=zookeeper.external.credentialsSecret=ensemble",
    )
    assert system.all("statefulsets") == []
    ns.apply(manifests.lock(sessionTimeout="6s"), manifests.pod("a"), manifests.pod("b"))
    wait_until(lambda: condition(ns.lock("job"), "Ready").get("reason") == "ZooKeeperUnreachable", timeout=SLOW)
    wait_until(lambda: ns.standing("a", "job")["reason"] == "ZooKeeperUnreachable", interval=0.2)

    cluster.on_node(external.start)
    fail_over(ns)
    assert f"/teams/locks/zklock/{ns.name}/job/queue/" in cluster.on_node(external.command, "dump")
