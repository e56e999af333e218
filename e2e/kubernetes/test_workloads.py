"""Pods that finish, and pods under the strictest security profile."""

import pytest

from harness import wait_until
from kubernetes import manifests
from kubernetes.cluster import is_true
from kubernetes.namespace import SLOW, names


def test_the_example_job_completes_with_its_pods_taking_turns(ns):
    ns.apply_example("job")
    wait_until(lambda: is_true(ns.get("jobs", "report"), "Complete"), timeout=SLOW, interval=0.2)

    pods = names(ns.pods())
    assert len(pods) == 2
    assert len({int(ns.logs(pod).split("with token ")[1].split()[0]) for pod in pods}) == 2
    wait_until(lambda: ns.holders() == [] and not ns.lock("report")["status"].get("holders"))


@pytest.mark.slow
def test_a_pod_in_a_restricted_namespace_works_under_an_arbitrary_uid(restricted_ns):
    ns = restricted_ns
    assert "violates PodSecurity" in ns.apply(manifests.pod("lax"), check=False).stderr
    security = {"runAsUser": 1000650000, "runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    pod = manifests.template(securityContext=security)
    pod["spec"]["containers"][0]["securityContext"] = {
        "allowPrivilegeEscalation": False,
        "capabilities": {"drop": ["ALL"]},
        "readOnlyRootFilesystem": True,
    }
    ns.apply(manifests.lock(), manifests.pod("strict", pod))

    assert ns.wait_ready(1) == ["strict"]
    uid, token = ns.exec("strict", "sh", "-c", "id -u && /run/zklock/zklock wait --timeout 60s").stdout.split()
    assert uid == "1000650000"
    assert ns.wait_holder() == "strict"
    assert token == ns.sidecar_state("strict", "job")["token"]
