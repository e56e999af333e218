"""A mistake is refused at `kubectl apply`, or else shows as a reason on the socket and as a condition."""

import pytest

from harness import wait_until
from kubernetes import manifests
from kubernetes.cluster import condition


def test_a_pod_whose_lock_does_not_exist_says_so_and_holds_once_it_does(ns):
    ns.apply(manifests.pod("a"))
    wait_until(lambda: ns.sidecar_state("a", "job")["reason"] == "LockNotFound", interval=0.2)
    wait_until(lambda: condition(ns.get("pods", "a"), "zklock.dev/held").get("reason") == "LockNotFound")

    ns.apply(manifests.lock())
    assert ns.wait_holder() == "a"


@pytest.mark.parametrize("timeout", ["2s", "5m"])
def test_a_timeout_that_the_server_would_not_grant_is_a_reason_and_a_condition_until_it_is_mended(ns, timeout):
    ns.apply(manifests.lock(sessionTimeout=timeout), manifests.pod("a"))
    wait_until(lambda: condition(ns.lock("job"), "Ready").get("reason") == "TimeoutNotGranted")
    assert condition(ns.lock("job"), "Ready")["status"] == "False"
    wait_until(lambda: ns.sidecar_state("a", "job")["reason"] == "TimeoutNotGranted", interval=0.2)

    ns.apply(manifests.lock(sessionTimeout="10s"))
    assert ns.wait_holder() == "a"
