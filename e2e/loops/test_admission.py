"""What admission makes of a pod, and what it says of a workload."""

import json
import ssl
from collections.abc import Iterator

import pytest

from harness import wait_until
from harness.namespace import ROLE
from kubernetes import manifests
from kubernetes.admission import admitting
from kubernetes.dry_run import container, dry_run
from kubernetes.services import POD_UID
from loops.namespace import Namespace
from loops.pod import BINARY

EVICTABLE = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"


@pytest.fixture
def late_mesh(ns: Namespace) -> Iterator[None]:
    """Puts Istio's containers straight behind the sidecar once that is there, so that the webhook is asked again."""
    add = "JSONPatch{{op: 'add', path: '/spec/initContainers/1', value: Object.spec.initContainers{{{}}}}}".format
    proxy = add("name: 'istio-proxy', image: 'busybox:stable', restartPolicy: 'Always'")
    init = add("name: 'istio-init', image: 'busybox:stable'")
    expression = f"object.spec.initContainers[0].name == 'zklock' ? [{proxy}, {init}] : []"
    pods = {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"], "operations": ["CREATE"]}
    policy = {
        "matchConstraints": {
            "resourceRules": [pods],
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": ns.name}},
        },
        "failurePolicy": "Fail",
        "reinvocationPolicy": "IfNeeded",
        "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": expression}}],
    }
    specs = {"MutatingAdmissionPolicy": policy, "MutatingAdmissionPolicyBinding": {"policyName": ns.name}}
    served = ns.api.kubectl("api-resources", "--api-group=admissionregistration.k8s.io").stdout.splitlines()
    (version,) = [line.split()[1] for line in served if line.startswith("mutatingadmissionpolicies ")]
    for kind, spec in specs.items():
        ns.apply({"apiVersion": version, "kind": kind, "metadata": {"name": ns.name}, "spec": spec})
    yield
    ns.kubectl("delete", ",".join(specs), ns.name)


def test_a_proxy_that_is_no_native_sidecar_draws_a_warning_at_apply_until_zookeeper_bypasses_it(ns, zookeeper):
    template = manifests.template(initContainers=[container("migrate"), container("istio-init")])
    template["spec"]["containers"].append(container("istio-proxy", manifests.IDLE))
    verdict = dry_run(ns, template)
    assert verdict.init_containers == ["zklock", "migrate", "istio-init"]
    assert "httpGet" not in json.dumps(verdict.sidecar)
    assert f"add {zookeeper.port} to the annotation traffic.sidecar.istio.io/excludeOutboundPorts" in verdict.said
    template["metadata"]["annotations"]["traffic.sidecar.istio.io/excludeOutboundPorts"] = str(zookeeper.port)
    assert dry_run(ns, template).said == ""


def test_a_pod_that_meets_the_webhook_twice_is_changed_once_and_makes_way_for_a_late_mesh(ns, late_mesh):
    template = manifests.template(annotations={"run": "app"}, initContainers=[container("migrate")])
    template["metadata"]["annotations"][EVICTABLE] = "scratch"
    wait_until(lambda: "istio-proxy" in dry_run(ns, template).init_containers, "the policy to take effect")
    verdict = dry_run(ns, template)
    assert verdict.init_containers == ["istio-init", "istio-proxy", "zklock", "migrate"]
    assert "httpGet" not in json.dumps(verdict.sidecar)
    assert verdict.pod["metadata"]["annotations"][EVICTABLE] == "scratch,zklock"
    (app,) = verdict.pod["spec"]["containers"]
    assert app["command"].count(BINARY) == 1
    assert [variable["name"] for variable in app["env"]].count("ZKLOCK_SOCKET") == 1


def test_a_command_that_cannot_be_given_pid_1_draws_a_warning_for_its_pod_and_its_workloads(ns):
    filtered = {"seccompProfile": {"type": "RuntimeDefault"}}
    script = "[ $$$$ = 1 ] || exit 100"
    template = manifests.template(script=script, annotations={"run": "app"}, securityContext=filtered)
    job = manifests.job("once", template)
    schedule = {"schedule": "@daily", "jobTemplate": {"spec": job["spec"]}}
    for manifest in (
        manifests.pod("a", template),
        manifests.workload("Deployment", "web", template),
        job,
        {**job, "kind": "CronJob", "spec": schedule},
    ):
        said = ns.kubectl("create", "--filename=-", "--dry-run=server", stdin=json.dumps(manifest)).stderr
        assert "must be PID 1" in said and "set command to the program" in said, manifest["kind"]


@pytest.mark.parametrize(
    ("kind", "annotations", "named"),
    [
        ("Deployment", {"readiness": "holder"}, "maxUnavailable"),
        ("StatefulSet", {"readiness": "holder"}, "podManagementPolicy"),
        ("Deployment", {"readyness": "holder"}, "zklock.dev/readyness"),
    ],
)
def test_a_workload_that_would_stall_is_applied_with_a_warning_that_names_the_setting(ns, kind, annotations, named):
    workload = manifests.workload(kind, "web", manifests.template(annotations=annotations))
    assert "labels" not in workload["metadata"]
    warning = ns.apply(workload).stderr
    assert warning.startswith("Warning: ")
    assert named in warning
    assert ns.get(f"{kind.lower()}s", "web")


def test_a_labelled_pod_gets_the_sidecar_first_and_each_container_the_socket_and_no_other_pod_is_touched(ns, zookeeper):
    verdict = dry_run(
        ns, manifests.template(annotations={"readiness": "holder"}, initContainers=[container("migrate")])
    )
    assert (verdict.init_containers, verdict.said) == (["zklock", "migrate"], "")
    assert verdict.sidecar["restartPolicy"] == "Always"
    assert {f"--servers={zookeeper.address}", "--lock=job"} <= set(verdict.sidecar["args"])
    spec = verdict.pod["spec"]
    assert spec["readinessGates"] == [{"conditionType": "zklock.dev/held"}]
    for each in spec["initContainers"] + spec["containers"]:
        assert {"name": "ZKLOCK_SOCKET", "value": "/run/zklock/zklock.sock"} in each["env"]
        assert "/run/zklock" in [mount["mountPath"] for mount in each["volumeMounts"]]

    assert "initContainers" not in dry_run(ns, manifests.template(lock=None)).pod["spec"]


@pytest.mark.parametrize("lock", ["job", None])
def test_a_pod_is_not_born_with_the_label_by_which_a_service_selects_another(ns, lock):
    template = manifests.template(lock)
    template["metadata"]["labels"] |= {POD_UID: "another", "app": "web"}
    labels = dry_run(ns, template).pod["metadata"]["labels"]
    assert POD_UID not in labels and labels["app"] == "web"


def test_a_pod_is_not_born_a_holder(ns):
    template = manifests.template()
    template["metadata"]["labels"][ROLE] = "holder"
    assert dry_run(ns, template).pod["metadata"]["labels"].get(ROLE) != "holder"


def test_with_no_operator_only_labelled_pods_are_refused(ns, operator):
    with operator.stopped():
        refused = dry_run(ns, manifests.template())
        assert not refused.pod and "inject.zklock.dev" in refused.said
        assert dry_run(ns, manifests.template(lock=None)).pod
        ns.apply(manifests.workload("Deployment", "web", replicas=0))
        assert ns.get("deployments", "web")


def test_a_deleted_certificate_is_replaced_and_no_pod_is_refused_meanwhile(ns, system, operator):
    def served():
        return ssl.get_server_certificate(("127.0.0.1", operator.webhook_port))

    old = served()
    with admitting(ns):
        system.kubectl("delete", "secret", "zklock-tls")
        wait_until(lambda: served() != old, interval=0.2)
    # The API server checks a certificate only on a new connection.
    operator.process.kill()
    operator.start()
    assert dry_run(ns, manifests.template()).pod
