"""Each namespace's ZooKeeper identity, in its Secret."""

import json

from harness import wait_until
from kubernetes import manifests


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
