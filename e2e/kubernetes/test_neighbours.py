"""The sidecar behind a mesh, and in a copy of its pod."""

import json

import pytest

from harness import wait_until
from harness.checks import problem
from kubernetes import manifests
from kubernetes.dry_run import container, dry_run
from kubernetes.namespace import SLOW

BINARY = "/run/zklock/zklock"


def test_behind_a_mesh_the_sidecar_serves_the_pods_init_containers_and_its_probes_use_no_network(ns):
    inits = [
        container("linkerd-init"),
        container("linkerd-proxy", manifests.IDLE, restartPolicy="Always"),
        container("migrate", f"{BINARY} wait"),
    ]
    template = manifests.template(annotations={"readiness": "holder"}, initContainers=inits)
    verdict = dry_run(ns, template)
    assert (verdict.init_containers, verdict.said) == (["linkerd-init", "linkerd-proxy", "zklock", "migrate"], "")
    assert "httpGet" not in json.dumps(verdict.sidecar)
    ns.apply(manifests.lock(), manifests.pod("a", template))
    assert ns.wait_ready(1) == ["a"]


@pytest.mark.slow
def test_a_debugging_copy_never_contends_and_never_runs_the_wrapped_command(ns):
    template = manifests.template(script=f"echo working; {manifests.IDLE}", annotations={"run": "app"})
    ns.apply(manifests.lock(), manifests.pod("a", template))
    ns.wait_queue("job", "a")
    ns.kubectl("debug", "a", "--copy-to=copy", "--image=busybox:stable", "--", "sh", "-c", manifests.IDLE)

    def log() -> str:
        return ns.kubectl("logs", "copy", "--container=app", check=False).stdout

    wait_until(lambda: "zklock.dev/lock" in log(), "the copy to say why it waits", SLOW, interval=0.5)
    problem(ns.socket("copy").post("/v1/holds", {"locks": [{"name": "job"}]}), 409, "NotDeclared", "zklock.dev/lock")

    # Had the copy joined the queue, the lock would pass to it.
    ns.apply(manifests.pod("b", template))
    ns.wait_queue("job", "a", "b")
    ns.kubectl("delete", "pod", "a", "--wait=false")
    ns.wait_queue("job", "b")
    assert "working" not in log()
