"""The main job: one of three replicas works, and the work passes on when it goes."""

import pytest

from harness import stays, wait_until
from harness.monitoring import samples
from kubernetes import cluster, manifests
from kubernetes.cluster import is_true
from kubernetes.journal import Journal
from kubernetes.mirrors import wait_holders, wait_status
from kubernetes.namespace import ROLE, SLOW, names


def wait_for_traffic(ns, service, pod):
    wait_until(lambda: ns.fetch(service) == pod, f"{service} to reach {pod}", interval=0.2)
    assert {ns.fetch(service) for _ in range(20)} == {pod}


def test_exactly_one_replica_of_the_example_works_and_its_service_follows_a_failover(ns):
    ns.apply_example("scheduler")
    ns.apply(manifests.service("by-role", lock=None, selector={"app": "scheduler", ROLE: "holder"}))
    ns.wait_ready(3)
    first, second, third = ns.queue("scheduler", 3)
    token = ns.token(first, "scheduler")

    assert ns.wait_holder() == first
    wait_until(lambda: names(ns.pods(f"{ROLE}=standby")) == sorted([second, third]))
    wait_for_traffic(ns, "scheduler", first)
    wait_for_traffic(ns, "by-role", first)
    wait_until(lambda: ns.logs(first).count(f"working, with token {token}") >= 2, interval=0.5)
    assert "working" not in ns.logs(second) + ns.logs(third)
    header, row = (line.split() for line in ns.kubectl("get", "dlock").stdout.splitlines())
    table = dict(zip(header, row, strict=True))
    assert (table["MODE"], table["HOLDER"], table["WAITING"]) == ("Exclusive", first, "2")
    assert table["AGE"]

    ns.kubectl("delete", "pod", first, "--wait=false")

    def label_has_moved():
        holders = ns.holders()
        assert holders in ([first], [], [second])
        return holders == [second]

    wait_until(label_has_moved, timeout=SLOW)
    new_token = ns.token(second, "scheduler")
    assert int(new_token) > int(token)
    wait_for_traffic(ns, "scheduler", second)
    wait_for_traffic(ns, "by-role", second)
    wait_until(lambda: f"working, with token {new_token}" in ns.logs(second), interval=0.5)
    assert "working" not in ns.logs(third)


def test_an_application_that_takes_ten_seconds_to_stop_keeps_the_lock_meanwhile(ns):
    volume, folder = ns.shared_folder()
    script = """
        note() { echo "$(hostname) $*" >>/shared/log; }
        stop() {
            for second in $(seq 10); do sleep 1; /run/zklock/zklock check && note still holds; done
            note exits
            exit
        }
        token=$(/run/zklock/zklock wait)
        trap stop TERM
        note starts $token
        sleep 3600 & wait
    """
    # A lease is shorter than the stop, so one that was no longer renewed would show.
    ns.apply(manifests.lock())
    ns.apply(*(manifests.pod(name, manifests.template(script=script, volume=volume)) for name in "ab"))
    old, new = ns.queue("job", 2)
    log = folder / "log"
    wait_until(log.exists)

    ns.kubectl("delete", "pod", old, "--wait=false")
    wait_until(lambda: f"{new} starts" in log.read_text(), timeout=SLOW)

    started, *stopping, taken_over = log.read_text().splitlines()
    assert stopping == [f"{old} still holds"] * 10 + [f"{old} exits"]
    assert int(taken_over.split()[-1]) > int(started.split()[-1])


def test_with_holder_readiness_only_the_holder_is_ready_before_and_after_a_failover(ns):
    assert "Warning" not in ns.apply_example("readiness").stderr
    first, second, _ = ns.queue("primary", 3)
    assert ns.wait_ready(1) == [first]
    wait_for_traffic(ns, "primary", first)

    ns.kubectl("delete", "pod", first)
    wait_status(ns, "primary", holder=second, waiting=2)
    assert ns.wait_ready(1) == [second]
    wait_for_traffic(ns, "primary", second)

    # A standby that is unready only because it has yet to start would prove nothing.
    def all_applications_run():
        return sum(status["ready"] for pod in ns.pods() for status in pod["status"].get("containerStatuses", [])) == 3

    wait_until(all_applications_run, timeout=SLOW, interval=0.2)
    stays(lambda: names([pod for pod in ns.pods() if is_true(pod, "Ready")]) == [second], 2, interval=0.2)


def takeovers(ns, pod):
    counts = samples(ns.socket(pod).get("/metrics").text)
    return sum(count for name, count in counts.items() if name.startswith("zklock_takeovers_total"))


def test_a_holder_that_is_cut_off_loses_the_label_and_rejoins_and_only_a_wrapped_one_is_taken_over(ns):
    journal = Journal(ns)
    wrapped = journal.template("work working", "wrapped")
    ns.apply(manifests.lock(), manifests.pod("a"), manifests.pod("b"))
    ns.apply(manifests.lock("wrapped"), manifests.pod("c", wrapped), manifests.pod("d", wrapped))
    old, new = ns.queue("job", 2)
    first = journal.wait("working")
    (heir,) = set(ns.queue("wrapped", 2)) - {first.pod}

    with ns.cut_off(old), ns.cut_off(first.pod):
        assert journal.wait("working", after=first).pod == heir
        wait_holders(ns, new, heir)
        assert not ns.sidecar_state(old, "job")["held"]
    ns.wait_queue("job", new, old)
    ns.wait_queue("wrapped", heir, first.pod)
    assert (takeovers(ns, heir), takeovers(ns, new)) == (1, 0)
    journal.assert_one_at_a_time()


@pytest.mark.disruptive
@pytest.mark.slow
def test_with_the_operator_stopped_the_lock_is_kept_and_handed_over_and_the_mirrors_catch_up(ns, system):
    ns.apply(manifests.lock(), *(manifests.pod(name) for name in "abc"))
    first, second, third = ns.queue("job", 3)
    ns.wait_ready(3)
    assert ns.wait_holder() == first
    token = ns.token(first, "job")

    try:
        cluster.install("--set", "operator.replicas=0")
        wait_until(lambda: not system.all("pods", "app.kubernetes.io/component=operator"), interval=0.2)
        ns.apply(manifests.pod("unlabelled", manifests.template(lock=None)))
        assert "unlabelled" in ns.wait_ready(4)
        assert "inject.zklock.dev" in ns.apply(manifests.pod("labelled"), check=False).stderr
        state = ns.sidecar_state(first, "job")
        assert (state["held"], state["token"]) == (True, token)

        ns.kubectl("delete", "pod", first)
        wait_until(lambda: ns.sidecar_state(second, "job")["held"], interval=0.2)
        assert int(ns.token(second, "job")) > int(token)
        assert ns.holders() == []
    finally:
        cluster.install()

    assert ns.wait_holder() == second
    ns.wait_queue("job", second, third)
    wait_until(lambda: is_true(ns.get("pods", second), "zklock.dev/held"))
