"""A sidecar runs within the resources that admission fitted to its pod and its namespace."""

import pytest

from harness import stays
from harness.checks import problem
from harness.http import Response
from kubernetes import manifests
from kubernetes.budgets import BURSTABLE, GUARANTEED, impose, limit_range, quota, sized


def test_replicas_that_fill_a_quota_all_run_under_the_restricted_profile(restricted_ns):
    ns = restricted_ns
    impose(ns, quota({"cpu": "200m", "memory": "128Mi", "limits.cpu": "450m", "limits.memory": "232Mi"}))
    template = sized(BURSTABLE)
    template["metadata"]["annotations"]["zklock.dev/run"] = "app"
    template["spec"]["containers"][0]["securityContext"] = {
        "runAsNonRoot": True,
        "runAsUser": 1000,
        "allowPrivilegeEscalation": False,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    ns.apply(manifests.workload("Deployment", "web", template, replicas=2))
    ns.queue("job", 2)
    ns.wait_ready(2)


@pytest.mark.slow
def test_a_sidecar_runs_inside_the_budget_that_its_pod_has_as_a_whole(ns):
    ns.apply(manifests.lock(), manifests.pod("a", sized({}, GUARANTEED)))
    assert ns.token("a", "job")


@pytest.mark.slow
def test_a_small_sidecar_refuses_the_holds_that_would_outgrow_it_and_keeps_its_lock(ns):
    impose(ns, limit_range(min={"cpu": "10m"}, max={"memory": "32Mi"}))
    ns.apply(manifests.pod("a", sized({"limits": {"cpu": "100m", "memory": "32Mi"}})))
    token, socket = ns.token("a", "job"), ns.socket("a")
    assert ns.get("pods", "a")["status"]["qosClass"] == "Guaranteed"

    def take(prefix: int, count: int) -> Response:
        keys = [{"name": "job", "key": f"{prefix}-{number}"} for number in range(count)]
        return socket.post("/v1/holds", {"locks": keys, "ttl": "10m"})

    for prefix in range(6):
        take(prefix, 76).expect(201)
    detail = problem(take(6, 1), 429, "LimitExceeded", "456 locks")["detail"]
    assert all(cure in detail for cure in ("memory limit from 32Mi", "cpu limit from 100m", "zklock.dev/resources"))
    stays(lambda: ns.sidecar_state("a", "job")["token"] == token, 2)
