"""Every kind of lock in pods, with labels, gates and status to match."""

import pytest

from harness import wait_until
from kubernetes import manifests, mirrors
from kubernetes.cluster import is_true
from kubernetes.mirrors import wait_holders, wait_status
from kubernetes.namespace import ROLE, zookeeper_client


def gated(**annotations):
    return manifests.template(annotations={"readiness": "holder", **annotations})


def test_a_semaphore_has_as_many_ready_holders_as_permits_while_those_change(ns):
    ns.apply(manifests.lock(mode="Semaphore", permits=2), manifests.workload("Deployment", "web", gated()))
    queue = ns.queue("job", 3)
    for permits in 2, 3, 1:
        ns.apply(manifests.lock(mode="Semaphore", permits=permits))
        wait_holders(ns, *queue[:permits])
        assert ns.wait_ready(permits) == sorted(queue[:permits])
        status = wait_status(ns, "job", holding=permits, waiting=3 - permits)
        assert [holder["name"] for holder in status["holders"]] == queue[:permits]


def test_readers_hold_together_and_a_writer_alone(ns):
    reader = gated(access="read")
    ns.apply(manifests.lock(mode="ReadWrite"), manifests.pod("r1", reader), manifests.pod("r2", reader))
    wait_holders(ns, "r1", "r2")
    ns.apply(manifests.pod("w", gated()))
    status = wait_status(ns, "job", holding=2, waiting=1)
    assert [entry["access"] for entry in status["holders"] + status["waiters"]] == ["read", "read", "write"]
    assert ns.wait_ready(2) == ["r1", "r2"]

    history = mirrors.role_history(ns)
    for name in "r1", "r2":
        ns.socket(name).post("/v1/locks/job/step-down")
    wait_holders(ns, "w")
    assert history()[-2:] == [[], ["w"]]
    wait_until(lambda: ns.wait_ready(1) == ["w"])
    wait_status(ns, "job", holder="w", waiting=2)


def test_on_demand_pods_take_keyed_locks_and_have_no_role(ns):
    on_demand = manifests.template("orders", annotations={"acquire": "on-demand"})
    ns.apply(manifests.lock("orders"), manifests.pod("a", on_demand), manifests.pod("b", on_demand))
    mirrors.wait_reason(ns, "orders", "Held", "NoContenders")
    a, b = ns.socket("a"), ns.socket("b")

    def take(client, key, timeout):
        return client.post("/v1/holds", {"locks": [{"name": "orders", "key": key}], "timeout": timeout})

    held = take(a, "42", "30s").expect(201)
    take(b, "43", "30s").expect(201)
    assert take(b, "42", "0s").expect(409)["holders"][0]["name"] == "a"
    a.request("DELETE", f"/v1/holds/{held['id']}").expect(204)
    assert int(take(b, "42", "30s").expect(201)["locks"][0]["token"]) > int(held["locks"][0]["token"])

    assert ns.wait_ready(2) == ["a", "b"]
    assert ns.all("pods", ROLE) == []


@pytest.mark.slow
def test_a_foreign_holder_and_a_stray_show_in_kubectl_get(ns, system):
    path = f"/legacy/{ns.name}/job"
    with zookeeper_client(system) as client:
        theirs = client.Lock(path, "billing-vm-7")
        assert theirs.acquire(timeout=30)
        client.create(f"{path}/notes")
        ns.apply(manifests.lock(interop={"path": path, "recipe": "Kazoo"}), manifests.pod("a"))
        status = wait_status(ns, "job", holder="billing-vm-7", waiting=1, strays=["notes"])
        assert status["holders"][0]["foreign"] is True

        header, row = ns.kubectl("get", "dlock", "--output=wide").stdout.splitlines()
        shown = dict(zip(header.split(), row.split(), strict=True))
        assert [shown[column] for column in ("MODE", "HOLDER", "WAITING")] == ["Exclusive", "billing-vm-7", "1"]
        assert "notes" in shown["STRAYS"]
        mirrors.wait_event(ns, "StrayNodes", "status.strays")
        assert is_true(ns.lock("job"), "Ready")
        assert ns.holders() == []

        theirs.release()
        wait_holders(ns, "a")
