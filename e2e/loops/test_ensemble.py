"""What the API server, the chart and the operator do about the bundled ensemble's StatefulSet. No server runs."""

import re

import pytest

from harness import wait_equal, wait_until
from harness.api import collection
from kubernetes.cluster import CHART
from loops.install import Replica

NAME = "zklock-zookeeper"
SERVERS = [f"{NAME}-{ordinal}" for ordinal in range(3)]
BUNDLED = "--set=zookeeper.external.servers=", "--set=zookeeper.bundled.tls=off"
BIGGER = "--set=zookeeper.bundled.resources.limits.memory=2Gi"
REFUSAL = "one ZooKeeper server is not ready"


class Servers:
    """The test is their kubelet."""

    def __init__(self, install, system):
        self.install, self.system, self.api = install, system, install.api

    def apply(self, *flags, check=True):
        """As a tool does that applies rendered manifests."""
        (rendered,) = [each for each in self.install.render(*BUNDLED, *flags) if each["kind"] == "StatefulSet"]
        return self.system.apply(rendered, check=check)

    def ask_helm(self, *flags):
        """Renders the chart as an upgrade does, which looks at the cluster."""
        where = "--namespace=zklock", "--dry-run=server", "--take-ownership"
        return self.api.helm("template", "zklock", CHART, *where, *BUNDLED, *flags, check=False)

    def restart(self, *flags):
        patch = '{"spec": {"template": {"metadata": {"annotations": {"restarted": "now"}}}}}'
        return self.system.kubectl("patch", "statefulset", NAME, "--patch", patch, *flags, check=False)

    def status(self, field):
        return self.system.get("statefulsets", NAME).get("status", {}).get(field, 0)

    def revisions(self):
        pods = [self.system.get("pods", name) for name in SERVERS]
        return [pod["metadata"]["labels"]["controller-revision-hash"] if pod else None for pod in pods]

    def wait_updated(self, *which):
        wait_until(lambda: self.status("observedGeneration") == self.generation())
        wait_equal(lambda: [each == self.status("updateRevision") for each in self.revisions()], list(which))

    def generation(self):
        return self.system.get("statefulsets", NAME)["metadata"]["generation"]

    def set_ready(self, *ready):
        for name, is_ready in zip(SERVERS, ready, strict=True):
            status = {"phase": "Running", "conditions": [{"type": "Ready", "status": str(is_ready)}]}
            self.api.write("PATCH", f"{self.system.path('pods', name)}/status", {"status": status})
        wait_equal(lambda: self.status("readyReplicas"), sum(ready))


@pytest.fixture
def servers(install, system):
    policy = [each for each in install.render(*BUNDLED) if each["kind"].startswith("Validating")]
    system.apply(*(each for each in policy if each["metadata"]["name"] == NAME))
    servers = Servers(install, system)
    servers.apply()
    servers.wait_updated(True, True, True)
    yield servers
    install.api.write("DELETE", system.path("statefulsets", NAME))
    # No garbage collector runs here.
    revisions = f"/apis/apps/v1/namespaces/{system.name}/controllerrevisions"
    install.api.write("DELETE", revisions)
    for kind in "pods", "persistentvolumeclaims":
        for each in system.all(kind, "app.kubernetes.io/component=zookeeper"):
            path = f"{collection(system.name, kind)}/{each['metadata']['name']}"
            install.api.write("PATCH", path, {"metadata": {"finalizers": None}})
            install.api.write("DELETE", path, gracePeriodSeconds=0)


def lose_one(servers):
    servers.set_ready(False, True, True)
    wait_until(lambda: REFUSAL in servers.restart("--dry-run=server").stderr, "the policy to be in force", interval=0.3)


def test_helm_refuses_to_restart_a_server_while_another_is_away_and_insisting_counts_once(servers):
    lose_one(servers)
    assert servers.ask_helm("--set=operator.logLevel=debug").returncode == 0
    assert REFUSAL in servers.ask_helm("--set=zookeeper.bundled.tls=required").stderr
    (insist,) = re.findall(rf"{REFUSAL}.* --set (\S+)", servers.ask_helm(BIGGER).stderr)
    assert REFUSAL in servers.apply(BIGGER, check=False).stderr

    assert servers.ask_helm(BIGGER, f"--set={insist}").returncode == 0
    servers.apply(BIGGER, f"--set={insist}")
    servers.wait_updated(False, False, True)
    # The first stays away until the rollout has passed it too.
    servers.api.write("DELETE", servers.system.path("pods", SERVERS[1]))
    servers.wait_updated(False, True, True)
    servers.set_ready(True, False, True)

    assert REFUSAL in servers.ask_helm(f"--set={insist}").stderr
    assert REFUSAL in servers.apply(f"--set={insist}", check=False).stderr


def test_any_client_is_refused_with_a_command_that_insists(servers):
    lose_one(servers)
    (command,) = re.findall(r"with: kubectl (.*)", servers.restart().stderr)
    servers.api.kubectl(*command.split())
    assert servers.restart().returncode == 0


def test_a_change_passes_with_no_quorum_to_lose_and_as_the_cure_for_a_rollout_that_broke_its_first_server(servers):
    lose_one(servers)
    for ready in (False, False, True), (True, True, True):
        servers.set_ready(*ready)
        assert servers.restart("--dry-run=server").returncode == 0
    assert servers.ask_helm(BIGGER).returncode == 0

    servers.apply("--set=zookeeper.bundled.image=mistyped")
    servers.wait_updated(False, False, True)
    servers.set_ready(True, True, False)
    assert servers.ask_helm().returncode == 0
    servers.apply()
    servers.wait_updated(True, True, True)


def test_the_operator_marks_the_claims_and_lets_an_upgrade_reach_servers_that_never_started(servers, install, system):
    def marks():
        claims = [system.get("persistentvolumeclaims", f"data-{name}") for name in SERVERS]
        return [claim["metadata"]["labels"].get("velero.io/exclude-from-backup") for claim in claims]

    system.kubectl("label", "persistentvolumeclaim", f"data-{SERVERS[0]}", "velero.io/exclude-from-backup=false")
    servers.api.write("PATCH", f"{system.path('pods', SERVERS[0])}/status", {"status": {"phase": "Running"}})
    servers.apply(BIGGER)
    servers.wait_updated(False, False, True)

    # The bundled ensemble's settings and rights, with the tests' own ZooKeeper.
    resources = install.render(*BUNDLED)
    (role,) = [each for each in resources if each["kind"] == "Role"]
    (deployment,) = [each for each in resources if each["kind"] == "Deployment"]
    for variable in deployment["spec"]["template"]["spec"]["containers"][0]["env"]:
        if variable["name"] == "ZKLOCK_SERVERS":
            variable["value"] = install.zookeeper.address
    system.apply(role)
    try:
        with install.operator.stopped(), Replica(install, "operator", resources, install.operator.webhook_port):
            wait_equal(marks, ["false", "true", "true"])
            servers.wait_updated(False, True, True)
    finally:
        system.apply(*(each for each in install.render() if each["kind"] == "Role"))
