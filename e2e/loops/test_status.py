"""A lock's status and Events show its queue, and are written only when that changes."""

import json
import time

from harness import stays, wait_equal, wait_until
from harness.api import condition
from harness.waiting import SLOW
from kubernetes import manifests, mirrors
from kubernetes.mirrors import wait_holders, wait_reason, wait_status
from loops.znodes import join


def events(ns):
    """Each Event on a lock, as its reason and the pod that it is about."""
    on_locks = [each for each in ns.all("events") if each["involvedObject"]["kind"] == "DistributedLock"]
    ordered = sorted(on_locks, key=lambda each: each["eventTime"])
    return [(each["reason"], each.get("related", {}).get("name")) for each in ordered]


def test_the_status_lists_the_queue_and_says_why_nobody_holds_and_each_grant_has_two_events(ns):
    ns.apply(manifests.lock())
    wait_reason(ns, "job", "Held", "NoContenders")
    ns.line_up(*map(manifests.pod, "abc"))
    status = wait_status(ns, "job", holder="a", holding=1, waiting=2, observedGeneration=1)
    (holder,) = status["holders"]
    assert holder["token"] == ns.token("a", "job") and holder["since"]
    tokens = [int(each["token"]) for each in [holder, *status["waiters"]]]
    assert tokens == sorted(set(tokens))
    conditions = [(each["type"], each["status"], each["reason"]) for each in status["conditions"]]
    assert conditions == [("Ready", "True", "Defined"), ("Held", "True", "Granted")]

    ns.remove("b")
    assert wait_status(ns, "job", waiting=1)["holders"] == [holder]

    ns.apply(manifests.lock(suspend=True))
    assert wait_reason(ns, "job", "Held", "Suspended")["status"] == "False"
    wait_status(ns, "job", holder=None, holding=0)
    wait_equal(lambda: [each for each in events(ns) if each[1] == "a"], [("Granted", "a"), ("Released", "a")])


def test_a_holder_that_vanishes_loses_its_label_and_the_status_says_that_the_next_waits_out_the_delay(ns):
    ns.apply(manifests.lock(sessionTimeout="5s", lockDelay="1h"))
    ns.line_up(*map(manifests.pod, "ab"))
    ns.token("a", "job")
    wait_holders(ns, "a")
    ns.running["a"].kill()
    assert wait_reason(ns, "job", "Held", "LockDelay")["status"] == "False"
    wait_holders(ns)
    wait_status(ns, "job", holding=0, waiting=1)


def test_malformed_znodes_are_shown_or_mended_and_stop_no_other_lock(ns, system):
    ns.start(*map(manifests.lock, ["job", "littered", "garbled", "newer"]), manifests.pod("a"), manifests.pod("b"))
    for lock in "littered", "garbled", "newer":
        wait_reason(ns, lock, "Ready", "Defined")
    home = f"/zklock/{ns.name}"

    with mirrors.as_operator(system) as client:
        client.sync(home)
        join(client, f"{home}/littered/queue", b"\xff\x00\n" + b"x" * 500_000)
        for number in range(40):
            client.create(f"{home}/littered/queue/{number}-{'y' * 2000}", ephemeral=True)
        good, _ = client.get(f"{home}/garbled")
        client.set(f"{home}/garbled", b"\xff{not json")
        client.set(f"{home}/newer", b'{"v": 99}')

        wait_until(lambda: "40 stray" in condition(ns.lock("littered"), "Ready")["message"], interval=0.2)
        status = wait_status(ns, "littered", holding=1)
        assert len(status["strays"]) == 32
        assert status["holder"].isprintable()
        assert len(json.dumps(status)) < 20_000
        wait_until(lambda: client.exists(f"{home}/garbled") and client.get(f"{home}/garbled")[0] == good)
        assert "newer zklock" in wait_reason(ns, "newer", "Ready", "InvalidDefinition")["message"]
        stays(lambda: client.get(f"{home}/newer")[0] == b'{"v": 99}', 1, interval=0.2)

        holder, waiter = ns.queue("job", 2)
        ns.remove(holder)
        wait_holders(ns, waiter)
        client.set(f"{home}/newer", b"")
        wait_reason(ns, "newer", "Ready", "Defined")


def test_nothing_is_written_while_nothing_changes(ns):
    ns.start(manifests.lock(), manifests.pod("a"), manifests.pod("b"))
    mirrors.wait_event(ns, "Granted", ns.queue("job", 2)[0])

    def writes():
        """The API server's own count of patches to what the operator mirrors, and of all writes to Secrets."""
        lines = [line for line in ns.api.read("/metrics").splitlines() if line.startswith("apiserver_request_total{")]
        lines = [line for line in lines if any(f'verb="{verb}"' in line for verb in ("PATCH", "APPLY", "PUT", "POST"))]
        kinds = "pods", "distributedlocks", "secrets", "events", "mutatingwebhookconfigurations"
        return [line for line in lines if any(f'resource="{kind}"' in line for kind in kinds)]

    def quiet():
        before = writes()
        # Longer than any of the operator's periods.
        time.sleep(5)
        return before and writes() == before

    wait_until(quiet, timeout=SLOW)


def test_a_shared_lock_is_not_ready_while_its_path_has_a_contender_of_another_recipe(ns):
    path = f"/legacy/{ns.name}"
    ns.apply(manifests.lock(interop={"path": path}))
    wait_reason(ns, "job", "Ready", "Defined")
    client = ns.kazoo()
    try:
        client.Lock(path).acquire()
        assert "recipe Kazoo" in wait_reason(ns, "job", "Ready", "WrongRecipe")["message"]
    finally:
        client.stop()
    wait_reason(ns, "job", "Ready", "Defined")


def test_a_shared_lock_is_ready_once_a_semaphore_on_its_path_has_no_lease_left(ns):
    path = f"/legacy/{ns.name}"
    client = ns.kazoo()
    try:
        client.ensure_path(f"{path}/locks")
        client.create(f"{path}/leases/lease-", ephemeral=True, sequence=True, makepath=True)
        ns.apply(manifests.lock(interop={"path": path}))
        assert "mode Semaphore" in wait_reason(ns, "job", "Ready", "WrongRecipe")["message"]
    finally:
        client.stop()
    wait_reason(ns, "job", "Ready", "Defined")
