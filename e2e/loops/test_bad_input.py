"""A mistake is refused at `kubectl apply`, or else shows as a reason on the socket and as a condition."""

import pytest

from harness import wait_until
from harness.api import condition
from kubernetes import manifests
from kubernetes.manifests import lock, pod, template
from kubernetes.placing import FAST


def test_an_invalid_spec_is_refused_with_the_field_and_the_cure(ns):
    for spec, field, cure in [
        ({"mode": "Shared"}, "spec.mode", '"Exclusive", "ReadWrite", "Semaphore"'),
        ({"permits": 2}, "spec.permits", "set mode: Semaphore"),
        ({"mode": "Semaphore", "permits": 0}, "spec.permits", "from 1 to"),
        ({"sessionTimeout": "10"}, "spec.sessionTimeout", "such as 10s"),
        ({"lockDelay": "-5s"}, "spec.lockDelay", "from 0s"),
        ({"interop": {"path": "legacy/job"}}, "spec.interop.path", "must be absolute"),
        ({"timeout": "10s"}, "spec.timeout", "unknown field"),
    ]:
        refusal = ns.apply(manifests.lock(**spec), check=False).stderr
        assert field in refusal and cure in refusal, spec
    assert ns.all("distributedlocks") == []


def test_a_change_of_mode_is_refused_with_the_cure(ns):
    ns.apply(manifests.lock())
    refusal = ns.apply(manifests.lock(mode="ReadWrite"), check=False).stderr
    assert "spec.mode" in refusal and "delete the lock and create it again" in refusal


def test_an_unknown_or_malformed_annotation_is_refused_with_its_name(ns):
    for name, value in [
        ("readyness", "holder"),
        ("readiness", "leader"),
        ("acquire", "later"),
        ("access", "append"),
        ("run", "no-such-container"),
        ("health", "healthz"),
    ]:
        pod = manifests.pod("a", manifests.template(annotations={name: value}))
        assert f"zklock.dev/{name}" in ns.apply(pod, check=False).stderr.rpartition("denied the request")[2]
    assert ns.pods() == []


def test_a_placement_that_can_mean_nothing_is_refused_with_the_cure(ns):
    zone = {"nodeLabels": {"topology.kubernetes.io/zone": "a"}}
    narrower = {**zone, "podLabels": FAST}
    for placement, cure in [
        ({}, "add prefer or leaveCordonedNodes"),
        ({"prefer": [], "leaveCordonedNodes": False}, "add prefer or leaveCordonedNodes"),
        ({"failbackAfter": "30s", "leaveCordonedNodes": True}, "add prefer, or remove it"),
        ({"prefer": [zone], "failbackAfter": "30"}, "such as 30s"),
        ({"prefer": [zone], "failbackAfter": "0s"}, "from 1s"),
        ({"prefer": [{"podLabels": {}}]}, "give it nodeLabels or podLabels"),
        ({"prefer": [zone, zone]}, "put the narrower one first"),
        ({"prefer": [zone, narrower]}, "put the narrower one first"),
        ({"prefer": [{"podLabels": {"tier=fast": ""}}]}, "must be a label's name"),
        ({"prefer": [{"nodeLabels": {"zone": "a,b"}}]}, "write an entry for each"),
        ({"prefer": [{"podLabels": {"zklock.dev/role": "standby"}}]}, "use a label of your own"),
    ]:
        refusal = ns.apply(lock(placement=placement), check=False).stderr
        assert "spec.placement" in refusal and cure in refusal, placement
    shared = lock(mode="Semaphore", interop={"path": "/legacy/job"}, placement={"prefer": [zone]})
    assert "remove placement" in ns.apply(shared, check=False).stderr
    assert ns.all("distributedlocks") == []

    ns.apply(lock(placement={"prefer": [narrower, zone]}))
    # The largest that the schema allows must fit the API server's budget for rules.
    common = {f"{'p' * 253}/{n}{'k' * 62}": "v" * 63 for n in range(7)}
    largest = [{"nodeLabels": {**common, "n": "v"}, "podLabels": {**common, "z": str(n)}} for n in range(8)]
    ns.apply(lock(placement={"prefer": largest}))


def test_what_cannot_be_wrapped_is_refused_with_the_cure(ns):
    def refusal(**fields):
        base = template(annotations={"run": "app"})
        base["spec"]["containers"][0] |= fields
        done = ns.apply(pod("refused", base), check=False)
        assert done.returncode != 0
        return done.stderr

    assert "set command" in refusal(command=None, image="localhost/unlisted:1")
    assert "livenessProbe: the port is 70000" in refusal(livenessProbe={"httpGet": {"port": 70000}})


def test_a_pod_whose_lock_does_not_exist_says_so_and_holds_once_it_does(ns):
    ns.start(manifests.pod("a"))
    wait_until(lambda: ns.sidecar_state("a", "job")["reason"] == "LockNotFound", interval=0.2)
    wait_until(lambda: condition(ns.get("pods", "a"), "zklock.dev/held").get("reason") == "LockNotFound")

    ns.apply(manifests.lock())
    assert ns.wait_holder() == "a"


@pytest.mark.parametrize("timeout", ["2s", "5m"])
def test_a_timeout_that_the_server_would_not_grant_is_a_reason_and_a_condition_until_it_is_mended(ns, timeout):
    ns.start(manifests.lock(sessionTimeout=timeout), manifests.pod("a"))
    wait_until(lambda: condition(ns.lock("job"), "Ready").get("reason") == "TimeoutNotGranted")
    assert condition(ns.lock("job"), "Ready")["status"] == "False"
    wait_until(lambda: ns.sidecar_state("a", "job")["reason"] == "TimeoutNotGranted", interval=0.2)

    ns.apply(manifests.lock(sessionTimeout="10s"))
    assert ns.wait_holder() == "a"
