"""A pod whose application is not running gives way, and one that runs its command with no sidecar is ended."""

from harness import stays, wait_equal, wait_until
from harness.api import collection, condition
from harness.checks import A_WHILE
from harness.namespace import names
from kubernetes import manifests
from kubernetes.mirrors import HELD, wait_event, wait_holders


def report(ns, pod, **status):
    ns.api.write("PATCH", f"{ns.path('pods', pod)}/status", {"status": status})


def report_waiting(ns, pod, reason):
    (app,) = ns.get("pods", pod)["status"]["containerStatuses"]
    report(ns, pod, containerStatuses=[{**app, "ready": False, "state": {"waiting": {"reason": reason}}}])


def test_a_crashing_holder_gives_way_to_a_pod_that_runs_unless_it_always_contends(ns, other_ns):
    for each in ns, other_ns:
        each.apply(manifests.lock())
    ns.line_up(*map(manifests.pod, "abc"))
    other_ns.line_up(manifests.pod("a", manifests.template(annotations={"acquire": "always"})), manifests.pod("b"))
    token = other_ns.token("a", "job")

    report_waiting(other_ns, "a", "CrashLoopBackOff")
    report_waiting(ns, "a", "CrashLoopBackOff")
    report_waiting(ns, "b", "ImagePullBackOff")
    wait_holders(ns, "c")
    wait_event(ns, "GaveWay", "a was asked to step down for c")
    stays(lambda: other_ns.sidecar_state("a", "job")["token"] == token, A_WHILE)


def deadlines(ns):
    return {pod["metadata"]["name"]: pod["spec"].get("activeDeadlineSeconds") for pod in ns.pods()}


def test_wrapped_pods_that_were_made_without_a_sidecar_are_ended_and_their_replacements_have_one(ns, operator):
    plain = manifests.template(lock=None, nodeName=ns.node())
    wrapped = manifests.template(annotations={"run": "app"}, nodeName=ns.node())
    ns.apply(manifests.workload("ReplicaSet", "web", plain, replicas=1), manifests.pod("guarded", wrapped))
    ns.apply(manifests.pod("bare", plain), manifests.pod("unwrapped", plain))
    ns.api.post(collection(ns.name, "pods"), manifests.pod("unscheduled", manifests.template(lock=None)))
    (replica,) = wait_until(lambda: names(ns.pods("app=web")))
    # Admission sees only new pods, so this leaves them as if they had been made before zklock was there.
    with operator.stopped():
        ns.apply(manifests.workload("ReplicaSet", "web", wrapped, replicas=1))
        ns.kubectl("label", "pod", replica, "bare", "unscheduled", "unwrapped", "zklock.dev/lock=job")
        ns.kubectl("annotate", "pod", replica, "bare", "unscheduled", "zklock.dev/run=app")

    wait_equal(lambda: deadlines(ns), {replica: 1, "bare": 1, "unscheduled": 1, "unwrapped": None, "guarded": None})
    wait_event(ns, "Unguarded", f"{replica} has zklock.dev/run but no sidecar")
    wait_until(lambda: ns.get("pods", "unscheduled")["status"]["phase"] == "Failed")
    wait_until(lambda: condition(ns.get("pods", "unwrapped"), HELD).get("reason") == "NotInjected")
    # Its replacement must not work beside it, so none is made until its kubelet has stopped it.
    assert names(ns.all("pods", "app=web")) == [replica]

    for pod in "bare", replica:
        report(ns, pod, phase="Failed")
    wait_until(lambda: not ns.get("pods", replica))
    (replacement,) = wait_until(lambda: ns.pods("app=web"))
    assert [each["name"] for each in replacement["spec"]["initContainers"]] == ["zklock"]
    assert ns.get("pods", "bare")
