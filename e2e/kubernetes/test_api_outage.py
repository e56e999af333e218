"""Fault 12: the API server is down for a minute, and a holder dies meanwhile."""

import time

import pytest

from harness import boot_time, stays, wait_until
from kubernetes import cluster, manifests
from kubernetes.cluster import is_true

OUTAGE = 60


@pytest.mark.slow
@pytest.mark.disruptive
@pytest.mark.timeout(400)
@pytest.mark.alone
def test_a_holder_that_dies_while_the_api_server_is_down_is_replaced_and_the_mirrors_catch_up(ns):
    pod = manifests.template(annotations={"readiness": "holder"})
    ns.apply(manifests.lock(), manifests.pod("a", pod), manifests.pod("b", pod))
    old, new = ns.queue("job", 2)
    assert ns.wait_ready(1) == [old]
    sockets = {name: ns.socket(name) for name in (old, new)}

    with (
        sockets[old].stream("/v1/locks/job/watch") as before,
        sockets[new].stream("/v1/locks/job/watch") as after,
        cluster.api_server_down(),
    ):
        began = time.monotonic()
        assert cluster.kubectl("get", "nodes", "--request-timeout=2s", check=False).returncode != 0
        stays(lambda: sockets[old].get("/v1/locks/job/held").status == 200, 15, interval=0.5)

        ns.signal(old, "zklock", "KILL")
        grant = after.next(held=True)
        granted = after.arrivals[after.events.index(grant)]
        promises = [event for event in before.events if event["held"]]
        assert max(event["validUntilBootMs"] for event in promises) / 1000 < granted
        assert {int(event["token"]) < int(grant["token"]) for event in promises} == {True}

        def new_still_holds():
            return (
                after.events[-1]["token"] == grant["token"]
                and after.events[-1]["validUntilBootMs"] / 1000 > boot_time()
            )

        stays(new_still_holds, began + OUTAGE - time.monotonic(), interval=0.5)

    assert ns.wait_holder(other_than=old) == new
    wait_until(lambda: is_true(ns.get("pods", new), "zklock.dev/held"))
    assert not is_true(ns.get("pods", old), "zklock.dev/held")
    ns.wait_queue("job", new, old)
    wait_until(lambda: ns.wait_ready(1) == [new], timeout=120, interval=0.5)
    assert ns.sidecar_state(new, "job")["token"] == grant["token"]
