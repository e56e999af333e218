"""Injected pods with a resolver, a network or a port that the sidecar must live with."""

import re

import pytest

from kubernetes import manifests, mirrors
from kubernetes.mirrors import wait_holders

# As in a pod that is itself a DNS server.
OWN_DNS = {"dnsPolicy": "None", "dnsConfig": {"nameservers": ["127.0.0.1"]}}


@pytest.mark.parametrize("dns", [{"dnsPolicy": "Default"}, OWN_DNS], ids=["Default", "None"])
def test_a_pod_without_the_clusters_dns_holds_and_its_application_keeps_its_own_resolver(ns, dns):
    ns.apply(manifests.lock(), manifests.pod("a", manifests.template(**dns)))
    wait_holders(ns, "a")
    ns.wait_ready(1)
    resolv_conf = ns.kubectl("exec", "a", "--container=app", "--", "cat", "/etc/resolv.conf").stdout
    assert re.findall(r"nameserver (\S+)", resolv_conf) == ["127.0.0.1"]


@pytest.mark.slow
def test_two_pods_on_the_hosts_network_share_a_node_and_their_readiness_follows_the_lock(ns):
    # Such a pod does not use the cluster's DNS either.
    on_host = manifests.template(annotations={"readiness": "holder"}, hostNetwork=True)
    ns.apply(manifests.lock(), manifests.pod("a", on_host), manifests.pod("b", on_host))
    holder, waiter = ns.queue("job", 2)
    assert ns.wait_ready(1) == [holder]
    ns.kubectl("delete", "pod", holder, "--wait=false")
    assert ns.wait_ready(1) == [waiter]


@pytest.mark.slow
def test_an_application_on_the_sidecars_port_keeps_it_and_a_copy_of_its_pod_is_no_holder(ns):
    server = manifests.template(script="trap exit TERM; httpd -p 19411 -h /tmp || exit; sleep 3600 & wait")
    server["spec"]["containers"][0]["ports"] = [{"containerPort": 19411}]
    ns.apply(manifests.lock(), manifests.pod("a", server))
    wait_holders(ns, "a")
    assert ns.wait_ready(1) == ["a"]

    history = mirrors.role_history(ns)
    original = ns.get("pods", "a")
    metadata = {"name": "copy", "labels": original["metadata"]["labels"]}
    ns.apply({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": original["spec"]})
    ns.wait_queue("job", "a", "copy")
    assert history() == [["a"]]
    assert ns.get("pods", "a")["status"]["containerStatuses"][0]["restartCount"] == 0
