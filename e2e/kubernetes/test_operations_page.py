"""The steps in docs/operations.md that delete something work as they are written."""

import pytest

from harness import REPO, pages, wait_equal, wait_until
from kubernetes import cluster, manifests, mirrors
from kubernetes.ensemble import SERVERS, Holders
from kubernetes.namespace import SLOW

pytestmark = [pytest.mark.slow, pytest.mark.disruptive, pytest.mark.timeout(600)]


def steps(heading):
    return [each.script for each in pages.commands(REPO / "docs/operations.md") if each.heading == heading]


def run(*scripts, check=True):
    return cluster.run("bash", "-euo", "pipefail", "-c", "".join(scripts), check=check)


def disks(system):
    """Each server's volume. A claim that is being deleted counts as none."""
    claims = {server: system.get("persistentvolumeclaims", f"data-{server}") for server in SERVERS}
    return {
        server: claim["spec"].get("volumeName")
        for server, claim in claims.items()
        if claim and "deletionTimestamp" not in claim["metadata"]
    }


def test_the_leader_gets_an_empty_disk_and_copies_the_data_while_holders_keep_their_tokens(ns, system, ensemble):
    holders = Holders(ns, 1, cluster.nodes())
    leader = ensemble.leader()
    before, created = disks(system), ensemble.root_creation(leader)

    _, replace, wait = steps("Replacing a server or its disk")
    run(f"server={leader}\n", replace, wait)

    after = disks(system)
    assert [server for server in SERVERS if after[server] != before[server]] == [leader]
    assert ensemble.root_creation(leader) == created
    holders.assert_kept()


def test_no_disk_is_deleted_while_another_server_is_away(system, ensemble):
    name, replace, _ = steps("Replacing a server or its disk")
    assert name == f"server={SERVERS[1]}\n"
    before = disks(system), system.get("pods", SERVERS[1])["metadata"]["uid"]

    with ensemble.frozen(SERVERS[0]):
        wait_equal(ensemble.ready, SERVERS[1:], SLOW, interval=0.5)
        refused = run(name, replace, check=False)

    assert refused.returncode != 0 and SERVERS[0] in refused.stderr
    assert (disks(system), system.get("pods", SERVERS[1])["metadata"]["uid"]) == before


def test_an_upgrade_and_a_restart_are_refused_while_a_server_is_away(system, ensemble):
    upgrade = "upgrade", cluster.SYSTEM, cluster.CHART, "--namespace", cluster.SYSTEM, "--reset-then-reuse-values"

    def ready():
        return system.get("statefulsets", "zklock-zookeeper")["status"].get("readyReplicas")

    with ensemble.frozen(SERVERS[0]):
        wait_equal(ready, 2, SLOW, interval=0.5)
        refused = cluster.helm(*upgrade, "--set=zookeeper.bundled.podLabels.changed=yes", check=False)
        assert refused.returncode != 0 and "zookeeper.bundled.restartAnyway" in refused.stderr
        refused = run(*steps("Restarting the servers"), check=False)
        assert refused.returncode != 0 and "zklock.dev/restart-anyway" in refused.stderr


def test_after_starting_again_with_no_data_the_same_pod_holds_with_a_higher_token(ns, system, ensemble):
    ns.apply(manifests.lock(), manifests.pod("a"))
    token = int(ns.token("a", "job"))
    before, created = disks(system), ensemble.root_creation(SERVERS[0])

    run(*steps("Starting again with no data"))

    ensemble.wait_whole()
    assert not set(disks(system).values()) & set(before.values())
    wait_until(lambda: int(ns.token("a", "job")) > token, "a higher token", SLOW, interval=0.2)
    assert ensemble.root_creation(SERVERS[0]) > created


def test_a_new_operator_credential_changes_each_namespaces_password_and_tokens_still_rise(ns, system, ensemble):
    ns.apply(manifests.lock(), manifests.pod("a"))
    token, password = int(ns.token("a", "job")), mirrors.secret_value(ns, "zklock-identity", "digest")
    ns.kubectl("delete", "pod", "a")

    stop, start = steps("The operator's credential")
    run(stop, *steps("Starting again with no data"), start)

    system.wait_ready(2, mirrors.OPERATORS)
    ensemble.wait_whole()
    wait_until(lambda: mirrors.secret_value(ns, "zklock-identity", "digest") != password, "a new password", SLOW, 0.2)
    mirrors.wait_reason(ns, "job", "Ready", "Defined")
    ns.apply(manifests.pod("b"))
    assert int(ns.token("b", "job")) > token
