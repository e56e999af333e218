"""One replica leads, by a Lease."""

import signal
from collections.abc import Iterator

import pytest

from harness import stays, wait_until
from kubernetes import manifests
from kubernetes.mirrors import leader, wait_holders
from kubernetes.services import step_down
from loops.install import Install, Replica


@pytest.fixture
def standby(install: Install) -> Iterator[Replica]:
    """A second replica. The first leads before the test, and again after it."""
    wait_until(install.operator.leads)
    with Replica(install, "standby", install.render()) as replica:
        yield replica
        replica.process.terminate()
    if not install.operator.process.running():
        install.operator.start()
    wait_until(install.operator.leads)


def lock_series(replica):
    return [name for name in replica.metrics() if name.startswith("zklock_lock_")]


def test_a_standby_reconciles_nothing_until_the_leader_resigns_as_it_stops(ns, system, operator, standby):
    ns.apply(manifests.lock())
    ns.line_up(*map(manifests.pod, "ab"))
    assert leader(system) == operator.name and lock_series(operator)
    stays(lambda: not standby.leads() and not lock_series(standby), 1, interval=0.2)

    assert operator.process.terminate() == 0
    # Had it not resigned, the Lease would name it for some seconds more.
    assert system.get("leases", "zklock")["spec"].get("holderIdentity") != operator.name
    wait_until(standby.leads)
    step_down(ns, "a")
    wait_holders(ns, "b")


def test_a_standby_waits_out_the_lease_of_a_frozen_leader_which_stands_by_when_it_wakes(ns, system, operator, standby):
    ns.apply(manifests.lock())
    ns.line_up(*map(manifests.pod, "ab"))
    wait_holders(ns, "a")
    operator.process.signal(signal.SIGSTOP)
    try:
        step_down(ns, "a")
        stays(lambda: not standby.leads() and ns.holders() == ["a"], 2, interval=0.2)
        wait_holders(ns, "b")
    finally:
        operator.process.signal(signal.SIGCONT)
    wait_until(lambda: not operator.leads() and not lock_series(operator))
    assert leader(system) == standby.name
