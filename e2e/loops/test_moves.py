"""An install that is given other ZooKeeper servers never has holders on two ensembles."""

import pytest

from harness import ZooKeeper, stays, wait_until
from harness.api import collection, condition
from harness.checks import A_WHILE
from kubernetes import manifests
from kubernetes.mirrors import wait_holders, wait_reason, wait_status
from loops.install import Replica


@pytest.fixture
def elsewhere(tmp_path):
    with ZooKeeper(tmp_path) as server:
        yield server


def servers(text):
    return f'--set-json=zookeeper.external.servers="{text}"'


def operator_pod(resources, name):
    """A pod of the operator's Deployment, which nothing runs."""
    (deployment,) = (each for each in resources if each["kind"] == "Deployment")
    return manifests.pod(name, deployment["spec"]["template"])


def test_a_lock_opens_on_a_new_ensemble_only_when_nothing_is_left_of_the_old(ns, other_ns, system, install, elsewhere):
    def wait_blocked(by):
        def says_so():
            ready = condition(ns.lock("job"), "Ready")
            return ready["reason"] == "EnsembleChanged" and f": {by}. " in ready["message"]

        wait_until(says_so, f"the lock to wait for {by}", interval=0.2)
        assert not ns.sidecar_state("new", "job")["held"]

    on_demand = manifests.template("another", annotations={"acquire": "on-demand"})
    ns.start(manifests.lock(), manifests.pod("old"), manifests.pod("unlabelled", on_demand))
    ns.apply(manifests.pod("finished"), manifests.pod("plain", manifests.template(lock=None)))
    ns.api.write("PATCH", f"{ns.path('pods', 'finished')}/status", {"status": {"phase": "Succeeded"}})
    ns.kubectl("label", "pod", "unlabelled", "zklock.dev/lock-")
    other_ns.apply(manifests.lock())
    wait_holders(ns, "old")
    token, backup = ns.token("old", "job"), ns.get("pods", "finished")

    with install.changed(servers(elsewhere.address)):
        # It is restored with the sidecar that it had, and must be given the new servers all the same.
        ns.start(manifests.pod("new", {"metadata": {"labels": backup["metadata"]["labels"]}, "spec": backup["spec"]}))
        wait_blocked("old, unlabelled")
        assert condition(ns.lock("job"), "Held")["status"] == "Unknown"
        wait_holders(ns)
        wait_reason(other_ns, "job", "Ready", "Settling")
        wait_reason(other_ns, "job", "Ready", "Defined")
        assert ns.token("old", "job") == token

        ns.remove("unlabelled")
        ns.api.write("DELETE", ns.path("pods", "old"))
        wait_blocked("old")
        stays(lambda: not ns.sidecar_state("new", "job")["held"], A_WHILE)

        replica = operator_pod(install.render(), "old-replica")
        ns.api.post(collection(system.name, "pods"), replica)
        try:
            ns.remove("old")
            wait_blocked("old-replica")
        finally:
            system.kubectl("delete", "pod", "old-replica")
        wait_holders(ns, "new")
        assert int(ns.token("new", "job")) > int(token)


def test_another_name_for_the_same_servers_disturbs_no_holder(ns, install, zookeeper):
    ns.start(manifests.lock(), manifests.pod("a"))
    wait_holders(ns, "a")
    token = ns.token("a", "job")
    with install.changed(servers(zookeeper.address.replace("127.0.0.1", "localhost"))):
        ns.start(manifests.pod("b"))
        wait_status(ns, "job", holder="a", waiting=1)
        assert (condition(ns.lock("job"), "Ready")["reason"], ns.token("a", "job")) == ("Defined", token)


def test_a_replica_admits_no_pod_for_an_ensemble_that_the_leader_is_not_on(ns, system, install, operator, zookeeper):
    resources = install.render(servers(f"{zookeeper.address}/elsewhere"))
    wait_until(operator.leads)
    # The leader is then elsewhere, and the API server's calls go to a replica that only stands by.
    with operator.stopped(), Replica(install, operator.name, resources) as leader:
        wait_until(leader.leads)
        with Replica(install, "standby", install.render(), operator.webhook_port):
            refusal = ns.apply(manifests.pod("a"), check=False)
    assert "moving to another ZooKeeper ensemble" in refusal.stderr
    ns.apply(manifests.pod("a"))
