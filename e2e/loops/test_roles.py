"""The role label and the gate: nothing but a grant to that very pod earns them."""

import json
import uuid

from harness import free_port, wait_equal, wait_until
from harness.api import condition
from harness.namespace import ROLE
from kubernetes import manifests, mirrors
from kubernetes.mirrors import HELD, wait_holders, wait_reason, wait_status
from loops.znodes import join


def test_the_old_holder_is_cleared_before_the_new_one_is_set_and_both_are_reported(ns, operator):
    history = mirrors.role_history(ns)
    ns.start(manifests.lock(), manifests.pod("a"), manifests.pod("b"))
    first, second = ns.queue("job", 2)
    token = ns.token(first, "job")
    wait_holders(ns, first)
    assert ns.lock("job")["status"]["holders"][0]["token"] == token

    ns.socket(first).post("/v1/locks/job/step-down")
    wait_holders(ns, second)
    assert history() == [[first], [], [second]]
    mirrors.wait_event(ns, "Granted", f"{first} holds the lock, with token {token}")
    mirrors.wait_event(ns, "Released", first)
    mirrors.wait_event(ns, "Granted", second)

    wait_status(ns, "job", holder=second, waiting=1)
    samples = operator.metrics()
    labels = f'{{lock_namespace="{ns.name}",lock="job"}}'
    names = "holders", "waiters", "ready", "suspended", "handovers_total"
    assert [samples[f"zklock_lock_{name}{labels}"] for name in names] == [1, 1, 1, 0, 2]


def test_a_node_that_names_a_pod_without_being_its_own_earns_that_pod_nothing(ns, other_ns, system):
    # This pod never joins, since its application is never well. So each forged node in turn is the holder.
    bystander = manifests.template(annotations={"readiness": "holder", "health": f"http://127.0.0.1:{free_port()}/"})
    ns.start(manifests.lock(), manifests.lock("other"), manifests.pod("a", bystander))
    other_ns.apply(manifests.lock())
    for namespace, lock in (ns, "job"), (ns, "other"), (other_ns, "job"):
        wait_reason(namespace, lock, "Ready", "Defined")
    uid = ns.get("pods", "a")["metadata"]["uid"]
    history = mirrors.role_history(ns)

    for namespace, lock, label, prefix in [
        (ns, "job", {"name": "a"}, "7a6b6c6b"),
        (ns, "job", {"name": "a", "uid": str(uuid.uuid4())}, "7a6b6c6b"),
        (ns, "job", {"name": "b", "data": {"name": "a", "uid": uid}}, "7a6b6c6b"),
        (ns, "job", {"name": "a", "uid": uid}, "00000000"),
        (ns, "other", {"name": "a", "uid": uid}, "7a6b6c6b"),
        (other_ns, "job", {"name": "a", "uid": uid}, "7a6b6c6b"),
    ]:
        with mirrors.as_tenant(namespace, system) as client:
            join(client, f"/zklock/{namespace.name}/{lock}/queue", json.dumps({"v": 1, **label}).encode(), prefix)
            status = wait_status(namespace, lock, holding=1)
            wait_equal(lambda status=status: status["holders"][0].get("foreign", False), prefix == "00000000")
        wait_status(namespace, lock, holding=0)
    assert history() == []


def test_a_role_or_gate_set_by_hand_is_put_right_and_a_pod_that_drops_the_label_loses_its_role(ns):
    ns.apply(manifests.lock(), manifests.pod("a"), manifests.pod("late", manifests.template(lock=None)))
    ns.run("a")
    wait_holders(ns, "a")

    ns.kubectl("label", "pod", "late", "zklock.dev/lock=job", f"{ROLE}=holder")
    wait_until(lambda: condition(ns.get("pods", "late"), HELD).get("reason") == "NotInjected", interval=0.2)
    assert ns.holders() == ["a"]
    opened = json.dumps({"status": {"conditions": [{"type": HELD, "status": "True"}]}})
    ns.kubectl("patch", "pod", "late", "--subresource=status", "--patch", opened)
    wait_until(lambda: condition(ns.get("pods", "late"), HELD)["status"] == "False", interval=0.2)

    ns.kubectl("label", "pod", "a", f"{ROLE}-")
    wait_holders(ns, "a")
    ns.kubectl("label", "pod", "a", "zklock.dev/lock-")
    wait_holders(ns)
    assert condition(ns.get("pods", "a"), HELD)["status"] == "False"
