"""Step-down, transfer, suspend and lockDelay, through `kubectl zklock`."""

import json
import time

import pytest

from harness import stays, wait_until
from kubernetes.cluster import condition
from kubernetes.journal import DRAINING, Journal
from kubernetes.manifests import lock, workload
from kubernetes.mirrors import wait_status


def start(ns, replicas, **spec):
    journal = Journal(ns)
    template = journal.template(DRAINING, terminationGracePeriodSeconds=10)
    ns.apply(lock(**spec), workload("Deployment", "worker", template, replicas))
    return journal, ns.queue("job", replicas), journal.wait("command")


def assert_drained(journal, grant):
    assert [line.text for line in journal.lines() if line.token == grant.token][-2:] == ["draining", "drained"]
    journal.assert_one_at_a_time()


def test_step_down_transfer_and_suspend_each_drain_the_holder_first(ns):
    journal, (a, b, c), first = start(ns, 3)

    assert f"released by {a}" in ns.kubectl("zklock", "step-down", "job").stdout
    second = journal.wait("command", after=first)
    assert_drained(journal, first)
    ns.wait_queue("job", b, c, a)

    ns.kubectl("zklock", "transfer", "job", a)
    third = journal.wait("command", after=second)
    assert_drained(journal, second)
    assert third.pod == a
    wait_status(ns, "job", holder=a, waiting=2)
    assert "already held" in ns.kubectl("zklock", "transfer", "job", "--to", a).stdout
    stranger = ns.kubectl("zklock", "transfer", "job", "stranger", check=False)
    assert stranger.returncode == 1
    assert "is not waiting" in stranger.stderr

    ns.kubectl("zklock", "suspend", "job")
    assert_drained(journal, third)
    assert "(Suspended)" in ns.kubectl("zklock", "status", "job").stdout
    stays(lambda: journal.lines()[-1] == third._replace(text="drained"), 1)
    assert "nobody holds job" in ns.kubectl("zklock", "step-down", "job", check=False).stderr

    ns.kubectl("zklock", "resume", "job")
    journal.wait("command", after=third)
    journal.assert_one_at_a_time()


@pytest.mark.slow
def test_lock_delay_follows_a_holder_that_vanished_but_not_one_that_released(ns):
    # No test waits this long, so a grant under it shows that the delay did not apply.
    journal, (a, b), first = start(ns, 2, sessionTimeout="6s", lockDelay="1h")
    ns.kubectl("zklock", "step-down", "job")
    second = journal.wait("command", after=first)
    ns.wait_queue("job", b, a)

    ns.kubectl("patch", "dlock", "job", "--type=merge", "--patch", json.dumps({"spec": {"lockDelay": "10s"}}))
    wait_until(lambda: (now := ns.lock("job"))["status"]["observedGeneration"] == now["metadata"]["generation"])
    with ns.cut_off(b):
        cut = time.monotonic()
        wait_until(lambda: condition(ns.lock("job"), "Held")["reason"] == "LockDelay")
        assert "(LockDelay)" in ns.kubectl("zklock", "status", "job").stdout
        assert journal.wait("command", after=second).pod == a
        assert time.monotonic() - cut > 10
    journal.assert_one_at_a_time()
