"""`spec.placement` on three nodes, under the overlap checker."""

from collections.abc import Iterator

import pytest

from harness import stays, wait_equal, wait_until
from harness.http import Json
from kubernetes import cluster, manifests
from kubernetes.mirrors import operator_stopped, wait_event
from kubernetes.placing import Contest, place, pod, tokens, wait_explained

pytestmark = [pytest.mark.slow, pytest.mark.nodes]

ZONE = "placement.test/zone"


@pytest.fixture(autouse=True)
def _nodes_put_back() -> Iterator[None]:
    yield
    cluster.kubectl("uncordon", *cluster.nodes())
    cluster.kubectl("label", "nodes", "--all", f"{ZONE}-")


def on(node: str, name: str) -> Json:
    return pod(name, {"placed": "true"}, manifests.template(nodeName=node))


def test_the_preferred_zone_is_next_without_the_operator_and_fails_back_only_when_asked(ns, system):
    cluster.kubectl("label", "node", "node3", f"{ZONE}=a")
    ns.apply(manifests.lock(placement={"prefer": [{"nodeLabels": {ZONE: "a"}}]}))
    with Contest(ns) as contest:
        for manifest in on("node", "first"), on("node", "x"), on("node2", "z"), on("node3", "best"):
            contest.join(manifest)
        ns.wait_queue("job", "first", "best", "x", "z")
        wait_explained(ns, holder="first NoFailback", next="best Preferred")
        why = f"best is next: it matches prefer[0] (node label {ZONE}=a)"
        wait_event(ns, "NextInLine", why)
        wait_event(ns, "Placed", "first holds: best matches prefer[0]")
        shown = ns.kubectl("zklock", "status", "job").stdout
        assert why in shown and "without failbackAfter a preference moves no holder (NoFailback)" in shown

        with operator_stopped(system):
            assert contest.holders() == ["first"]
            ns.kubectl("delete", "pod", "first", "--wait=false")
            contest.wait_holders("best")
        wait_explained(ns, holder="best Preferred", next="x FirstCome")

        # A node's new label reorders the waiters, and moves the lock only with failbackAfter.
        cluster.kubectl("label", "node", "node3", f"{ZONE}-")
        cluster.kubectl("label", "node", "node2", f"{ZONE}=a")
        wait_explained(ns, holder="best NoFailback", next="z Preferred")
        place(ns, failbackAfter="2s")
        contest.wait_holders("z")
        wait_event(ns, "FailedBack", "best was asked to step down for z")

        # A transfer stands until the wait has passed again.
        place(ns, failbackAfter="1h")
        wait_explained(ns, holder="z Preferred")
        ns.kubectl("zklock", "transfer", "job", "x")
        wait_explained(ns, holder="x AwaitingFailback", next="z Preferred")
        contest.wait_holders("x")
        stays(lambda: contest.holders() == ["x"], 3)


def test_the_lock_leaves_a_cordoned_node_before_a_drain_but_only_for_somewhere_else(ns):
    ns.apply(manifests.lock(placement={"leaveCordonedNodes": True}))
    with Contest(ns) as contest:
        # A drain evicts right after it cordons, and a pod that exited at once could leave before it was asked to.
        slow_to_stop = manifests.template(script="trap 'sleep 5; exit' TERM; sleep 3600 & wait", nodeName="node2")
        contest.join(pod("a", {"placed": "true"}, slow_to_stop))
        contest.join(on("node2", "b"))
        before = wait_until(lambda: tokens(ns))
        cluster.kubectl("cordon", "node2")
        wait_explained(ns, holder="a NobodyElsewhere", next="b LastResort")
        stays(lambda: tokens(ns) == before, 2, interval=0.2)

        contest.join(on("node3", "c"))
        contest.wait_holders("c")
        wait_event(ns, "LeftCordonedNode", "a was asked to step down for c")

        # A user who hands it to a cordoned node is not overruled.
        wait_explained(ns, holder="c FirstCome")
        ns.kubectl("zklock", "transfer", "job", "a")
        wait_explained(ns, holder="a HandedOver", next="c FirstCome")
        contest.wait_holders("a")
        stays(lambda: contest.holders() == ["a"], 2)

        cluster.kubectl("uncordon", "node2")
        wait_explained(ns, holder="a FirstCome")
        token = contest.recorders["a"].token()
        cluster.kubectl("drain", "node2", "--pod-selector=placed=true", "--force", "--delete-emptydir-data")
        contest.wait_holders("c")
        wait_equal(lambda: ns.lock("job")["status"]["placement"]["lastMove"]["token"], str(token), interval=0.2)
