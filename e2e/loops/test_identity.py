"""Each namespace's ZooKeeper identity, in its Secret."""

import json

import pytest
from kazoo.exceptions import NoAuthError

from harness import wait_equal, wait_until
from kubernetes import manifests
from kubernetes.dry_run import dry_run
from kubernetes.mirrors import as_tenant, secret_value, wait_holders, wait_reason


def test_the_namespaces_secret_comes_with_its_first_labelled_pod_but_not_with_a_dry_run_and_is_put_back(ns):
    manifest = json.dumps(manifests.pod("a"))
    shown = ns.kubectl("create", "--filename=-", "--dry-run=server", "--output=json", stdin=manifest).stdout
    assert json.loads(shown)["spec"]["initContainers"][0]["name"] == "zklock"
    assert not ns.get("secrets", "zklock-identity")

    ns.apply(manifest)
    identity = ns.get("secrets", "zklock-identity")["data"]
    ns.kubectl("patch", "secret", "zklock-identity", "--patch", json.dumps({"stringData": {"digest": "some:other"}}))
    wait_until(lambda: ns.get("secrets", "zklock-identity")["data"] == identity, interval=0.2)
    ns.kubectl("delete", "secret", "zklock-identity", "--wait=false")
    wait_until(lambda: ns.get("secrets", "zklock-identity").get("data") == identity, interval=0.2)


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
