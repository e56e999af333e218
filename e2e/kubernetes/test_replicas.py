"""Two operator replicas, and their certificate."""

import json
import socket
import ssl
import time

import pytest

from harness import wait_until
from kubernetes import cluster, manifests
from kubernetes.admission import admitting
from kubernetes.mirrors import OPERATORS, leader, metrics, wait_holders
from kubernetes.namespace import SLOW, names

pytestmark = [pytest.mark.slow, pytest.mark.disruptive]

INJECTED = 'zklock_operator_admissions_total{outcome="injected"}'


def served_certificates(system):
    def fetch(address):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with socket.create_connection((address, 9443), 10) as plain, context.wrap_socket(plain) as secure:
            return secure.getpeercert(binary_form=True)

    return {cluster.on_node(fetch, pod["status"]["podIP"]) for pod in system.pods(OPERATORS)}


def test_both_replicas_inject_one_reconciles_and_killing_either_refuses_no_pod(ns, system):
    ns.apply(manifests.lock(), manifests.pod("a"), manifests.pod("b"))
    holder, waiter = ns.queue("job", 2)
    with admitting(ns):
        replicas = system.wait_ready(2, OPERATORS)
        before = {pod: metrics(system, pod).get(INJECTED, 0) for pod in replicas}
        wait_until(lambda: all(metrics(system, pod).get(INJECTED, 0) > before[pod] for pod in replicas), interval=0.2)
        assert [pod for pod in replicas if metrics(system, pod)["zklock_operator_leader"]] == [leader(system)]

        first = leader(system)
        (standby,) = set(replicas) - {first}
        for victim, flags in (standby, []), (first, ["--grace-period=0", "--force"]):
            system.kubectl("delete", "pod", victim, *flags)
            system.wait_ready(2, OPERATORS)
        wait_until(lambda: leader(system) != first, interval=0.2)
        ns.kubectl("delete", "pod", holder)
        wait_holders(ns, waiter)


def test_a_standby_takes_over_from_a_frozen_leader_which_stands_by_when_it_wakes(ns, system):
    ns.apply(manifests.lock(), manifests.pod("a"), manifests.pod("b"))
    holder, waiter = ns.queue("job", 2)
    frozen = leader(system)
    system.signal(frozen, "operator", "STOP")
    try:
        ns.kubectl("delete", "pod", holder, "--wait=false")
        wait_holders(ns, waiter)
    finally:
        system.signal(frozen, "operator", "CONT")
    wait_until(lambda: metrics(system, frozen)["zklock_operator_leader"] == 0, interval=0.2)
    assert not [name for name in metrics(system, frozen) if name.startswith("zklock_lock_")]
    system.wait_ready(2, OPERATORS)


def test_the_certificate_rotates_when_it_is_due_and_when_its_secret_is_deleted_with_no_failed_admission(ns, system):
    replicas = system.wait_ready(2, OPERATORS)
    # The stored date is moved back to just over a third of the year for which a certificate is valid.
    aged = json.dumps({"stringData": {"rotated": str(int(time.time()) - 122 * 24 * 3600)}})
    with admitting(ns):
        for cause in ["patch", "secret", "zklock-tls", "--patch", aged], ["delete", "secret", "zklock-tls"]:
            old = served_certificates(system)
            system.kubectl(*cause)
            wait_until(lambda old=old: not old & served_certificates(system), timeout=SLOW, interval=0.2)
    assert len(served_certificates(system)) == 1
    assert names(system.pods(OPERATORS)) == replicas
    assert system.get("secrets", "zklock-tls")["metadata"]["annotations"]["meta.helm.sh/release-name"] == "zklock"
