"""Installs that take the shared one's place: rendered manifests, OpenShift's IDs, and an external ensemble."""

import pytest
import yaml

from harness import ZooKeeper, wait_equal, wait_until
from kubernetes import cluster, manifests, openshift
from kubernetes.cluster import CHART, NODE, SYSTEM, condition
from kubernetes.namespace import SLOW
from security.authority import Authority

pytestmark = [pytest.mark.slow, pytest.mark.disruptive, pytest.mark.timeout(600)]


@pytest.fixture(scope="module", autouse=True)
def uninstalled(system):
    cluster.helm("uninstall", SYSTEM, "--namespace", SYSTEM, "--no-hooks")
    yield
    cluster.install()


def fail_over(ns):
    old, new = ns.queue("job", 2)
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


def test_where_openshift_assigns_the_ids_every_pod_is_admitted_and_works_with_them(restricted_ns, other_ns):
    home, ns = restricted_ns, other_ns

    def render(*flags):
        """Asking the server makes Helm render the hooks too."""
        flags += "--namespace", home.name, "--dry-run=server", "--take-ownership"
        rendered = yaml.safe_load_all(cluster.helm("template", "plain", CHART, *flags).stdout)
        return [openshift.assign_ids(each) for each in rendered if each and each["kind"] != "CustomResourceDefinition"]

    resources = render("--set=openshift=true")
    with openshift.refusing_other_ids(home, ns):
        (fixed,) = [each for each in render() if each["kind"] == "StatefulSet"]
        assert openshift.REFUSAL in home.apply(fixed, check=False).stderr
        hooks = [each for each in resources if "helm.sh/hook" in (each["metadata"].get("annotations") or {})]
        cleanup = [each for each in hooks if each["metadata"]["name"] == "plain-zklock-cleanup"]
        installed = [each for each in resources if each not in hooks]
        try:
            home.apply(*installed)
            home.wait_ready(5)
            home.kubectl("rollout", "status", "deployment/plain-zklock")
            pods = [openshift.assign_ids(manifests.pod(name)) for name in "ab"]
            ns.apply(manifests.lock(), *pods)
            fail_over(ns)

            home.kubectl("delete", "deployment/plain-zklock", "--cascade=foreground")
            home.apply(*cleanup)
            home.kubectl("wait", "--for=condition=Complete", "job/plain-zklock-cleanup", f"--timeout={SLOW}s")
            assert ns.holders() == []
        finally:
            home.kubectl("delete", "--filename=-", "--ignore-not-found", stdin=yaml.safe_dump_all(installed + cleanup))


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
        prefix=cluster.in_node_network(),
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


def test_an_external_ensemble_works_with_mutual_tls_sasl_and_a_chroot_once_it_is_up_and_new_enough(
    ns, system, external
):
    flags = (
        f"--set=zookeeper.external.servers={NODE}:2281/teams/locks",
        "--set=zookeeper.external.credentialsSecret=ensemble",
    )
    with pytest.raises(AssertionError, match="sidecarCredentialsSecret"):
        cluster.install(*flags)
    cluster.install(*flags, "--set=zookeeper.external.sidecarCredentialsSecret=ensemble")
    assert system.all("statefulsets") == []
    ns.apply(manifests.lock(sessionTimeout="6s"), manifests.pod("a"), manifests.pod("b"))
    wait_until(lambda: condition(ns.lock("job"), "Ready").get("reason") == "ZooKeeperUnreachable", timeout=SLOW)
    wait_until(lambda: ns.sidecar_state("a", "job")["reason"] == "ZooKeeperUnreachable", interval=0.2)

    current, external.version = external.version, "3.5.10"
    cluster.on_node(external.start)
    wait_until(lambda: "ZooKeeper 3.6 or later" in condition(ns.lock("job"), "Ready")["message"], timeout=SLOW)
    external.kill()

    external.version = current
    cluster.on_node(external.start)
    fail_over(ns)
    assert f"/teams/locks/zklock/{ns.name}/job/queue/" in cluster.on_node(external.command, "dump")


def test_the_readmes_example_fails_over_with_rising_tokens_on_the_oldest_zookeeper(ns, system, tmp_path):
    server = ZooKeeper(tmp_path, host=NODE, prefix=cluster.in_node_network(), version="3.6.4")
    try:
        cluster.on_node(server.start)
        assert "3.6.4" in cluster.on_node(server.command, "srvr")
        cluster.install(f"--set=zookeeper.external.servers={server.address}")
        ns.apply_example("scheduler")
        holder, tokens = None, []
        for _ in range(4):
            holder = ns.wait_holder(other_than=holder)
            tokens.append(int(ns.token(holder, "scheduler")))
            wait_equal(lambda: ns.fetch("scheduler"), holder, SLOW, interval=0.2)
            ns.kubectl("delete", "pod", holder)
        assert tokens == sorted(set(tokens))
    finally:
        server.kill()
