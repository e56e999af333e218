"""A sidecar runs within the resources that admission fitted to its pod and its namespace."""

import pytest

from harness import stays
from harness.checks import problem
from harness.floods import DATA, keys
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

    def take(prefix: str, count: int, **fields: object) -> Response:
        return socket.post("/v1/holds", {"locks": keys(count, prefix), "ttl": "10m", **fields})

    take("large", 100, data=DATA).expect(201)
    for_memory = problem(take("another", 100, data=DATA), 429, "LimitExceeded", "memory limit from 32Mi")
    for prefix in "abcdefghi":
        take(prefix, 100).expect(201)
    for_cpu = problem(take("last", 1), 429, "LimitExceeded", "cpu limit from 100m")
    assert all("zklock.dev/resources" in refusal["detail"] for refusal in (for_memory, for_cpu))
    stays(lambda: ns.sidecar_state("a", "job")["token"] == token, 2)
