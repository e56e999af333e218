"""Each namespace's ZooKeeper identity, in its Secret, and the key that they derive from."""

import base64
import json

import pytest
from kazoo.exceptions import NoAuthError

from harness import stays, wait_equal, wait_until
from harness.api import collection
from kubernetes import manifests
from kubernetes.cluster import CHART
from kubernetes.dry_run import dry_run
from kubernetes.mirrors import as_tenant, credentials, secret_value, wait_holders, wait_reason
from loops.apart import CREDENTIAL, MEMORY


def test_the_namespaces_secret_comes_with_its_first_labelled_pod_but_not_with_a_dry_run_and_is_put_back(ns):
    manifest = json.dumps(manifests.pod("a"))
    shown = ns.kubectl("create", "--filename=-", "--dry-run=server", "--output=json", stdin=manifest).stdout
    assert json.loads(shown)["spec"]["initContainers"][0]["name"] == "zklock"
    assert not ns.get("secrets", "zklock-identity")

    ns.apply(manifest)
    identity = credentials(ns)
    assert identity["digest"]
    ns.kubectl("patch", "secret", "zklock-identity", "--patch", json.dumps({"stringData": {"digest": "some:other"}}))
    wait_until(lambda: credentials(ns) == identity, interval=0.2)
    ns.kubectl("delete", "secret", "zklock-identity", "--wait=false")
    wait_until(lambda: credentials(ns) == identity, interval=0.2)


def test_a_lock_brings_its_namespace_an_identity_that_reads_no_other_namespaces_queue(ns, other_ns, system):
    for each in ns, other_ns:
        each.apply(manifests.lock())
        wait_reason(each, "job", "Ready", "Defined")
    with as_tenant(ns, system) as client:
        assert client.get_children(f"/zklock/{ns.name}/job/queue") == []
        with pytest.raises(NoAuthError):
            client.get_children(f"/zklock/{other_ns.name}/job/queue")


def test_a_key_that_the_namespaces_owner_added_outlasts_a_repair(ns):
    ns.apply(manifests.lock())
    digest = secret_value(ns, "zklock-identity", "digest")
    ns.api.write(
        "PATCH", ns.path("secrets", "zklock-identity"), {"stringData": {"digest": "some:other", "own": "kept"}}
    )
    wait_equal(lambda: secret_value(ns, "zklock-identity", "digest"), digest)
    assert secret_value(ns, "zklock-identity", "own") == b"kept"


def test_a_namespace_that_is_no_longer_listed_loses_its_identity_and_its_locks_until_it_is_again(ns, other_ns, install):
    for each in ns, other_ns:
        each.start(manifests.lock(), manifests.pod("a"))
        wait_holders(each, "a")
    digest, token = secret_value(ns, "zklock-identity", "digest"), other_ns.token("a", "job")

    with install.changed(f"--set=namespaces={{{other_ns.name}}}"):
        assert "the chart's `namespaces`" in wait_reason(ns, "job", "Ready", "NamespaceNotAllowed")["message"]
        wait_until(lambda: not ns.get("secrets", "zklock-identity").get("data"))
        wait_holders(ns)
        assert "may not use zklock" in dry_run(ns, manifests.template()).said
        assert dry_run(other_ns, manifests.template()).init_containers == ["zklock"]

    wait_holders(ns, "a")
    assert secret_value(ns, "zklock-identity", "digest") == digest
    assert other_ns.token("a", "job") == token


def test_the_key_and_the_memory_are_put_back_when_the_secret_is_deleted_or_replaced(system):
    def contents():
        secret = system.get("secrets", CREDENTIAL)
        return secret.get("data"), secret.get("metadata", {}).get("annotations", {}).get(MEMORY)

    before = wait_until(lambda: all(now := contents()) and now)
    system.api.write("DELETE", system.path("secrets", CREDENTIAL))
    wait_equal(contents, before)
    for data in {"secret": base64.b64encode(b"another key, as a new replica makes").decode()}, {}:
        system.api.write("PUT", system.path("secrets", CREDENTIAL), {"metadata": {"name": CREDENTIAL}, "data": data})
        wait_equal(contents, before)


@pytest.mark.parametrize("cure", ["the key is restored", "the data is gone"])
def test_a_new_key_leaves_identities_alone_while_they_work(ns, apart, cure):
    ns.apply(manifests.lock(sessionTimeout="2s"))
    with apart.operator():
        wait_reason(ns, "job", "Ready", "Defined")
        secret_value(ns, "zklock-identity", "floor")
    identity, key = ns.get("secrets", "zklock-identity")["data"], apart.home.get("secrets", CREDENTIAL)["data"]

    with apart.client() as old_operator:
        apart.home.kubectl("delete", "secret", CREDENTIAL)
        with apart.operator():
            assert CREDENTIAL in wait_reason(ns, "job", "Ready", "AccessDenied")["message"]
            stays(lambda: ns.get("secrets", "zklock-identity")["data"] == identity, 2.5, interval=0.2)
            with apart.sidecar(ns, "new") as sidecar:
                sidecar.hold("job", timeout="30s").release()

            if cure == "the key is restored":
                apart.home.kubectl("delete", "secret", CREDENTIAL)
                apart.home.api.post(
                    collection(apart.home.name, "secrets"), {"metadata": {"name": CREDENTIAL}, "data": key}
                )
                wait_reason(ns, "job", "Ready", "Defined")
                assert ns.get("secrets", "zklock-identity")["data"]["digest"] == identity["digest"]
            else:
                old_operator.delete(apart.root, recursive=True)
                wait_reason(ns, "job", "Ready", "Defined")
                wait_until(lambda: ns.get("secrets", "zklock-identity")["data"]["digest"] != identity["digest"])


def test_of_the_operators_credentials_a_namespace_gets_only_the_authority(ns, apart, tmp_path):
    own, named = tmp_path / "own", tmp_path / "named"
    own.mkdir()
    for name in "ca.crt", "tls.crt", "tls.key", "sasl-username", "sasl-password", "digest":
        (own / name).write_text("operator:private" if name != "ca.crt" else "public")
    named.mkdir()
    (named / "digest").write_text("pods:weak")

    def identity():
        data = ns.get("secrets", "zklock-identity").get("data", {})
        return {name: base64.b64decode(text).decode().splitlines() for name, text in data.items()}

    ns.apply(manifests.lock())
    with apart.operator(f"--credentials={own}"):
        (tenant,) = wait_until(identity)["digest"]
        assert identity() == {"ca.crt": ["public"], "digest": [tenant]}
    with apart.operator(f"--credentials={own}", f"--sidecar-credentials={named}"):
        wait_equal(identity, {"ca.crt": ["public"], "digest": [tenant, "pods:weak"]})


def test_the_chart_refuses_to_leave_sidecars_without_credentials_that_they_need(ns):
    def refusal(secret, *flags):
        values = f"--set=zookeeper.external.servers=zk:2181,zookeeper.external.credentialsSecret={secret}"
        command = "template", "zklock", CHART, f"--namespace={ns.name}", "--dry-run=server", "--take-ownership"
        done = ns.api.helm(*command, values, *flags, check=False)
        return done.stderr if done.returncode else ""

    for name, files in {"certificate": ["ca.crt", "tls.crt"], "password": ["digest"], "public": ["ca.crt"]}.items():
        ns.api.post(
            collection(ns.name, "secrets"), {"metadata": {"name": name}, "stringData": dict.fromkeys(files, "x")}
        )
    assert "sidecarCredentialsSecret" in refusal("certificate")
    assert refusal("password") == ""

    volumes = [{"name": "sidecar-credentials", "secret": {"secretName": "password"}}]
    ns.apply(manifests.workload("Deployment", "zklock", manifests.template(None, volumes=volumes), replicas=0))
    assert "would take away" in refusal("password")
    assert refusal("public") == ""
    assert refusal("password", "--set=zookeeper.external.sidecarCredentialsSecret=pods") == ""
