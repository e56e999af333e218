"""`spec.handover`, which `kubectl zklock step-down` and `transfer` write."""

import json

from harness import stays, wait_equal
from kubernetes.manifests import lock, pod
from kubernetes.mirrors import as_tenant, wait_event, wait_status
from kubernetes.placing import tokens
from loops.znodes import join


def request(ns, token, to=None):
    ns.kubectl(
        "patch",
        "dlock",
        "job",
        "--type=merge",
        "--patch",
        json.dumps({"spec": {"handover": {"token": token, "to": to}}}),
    )


def wait_outcome(ns, outcome, reason):
    def shown():
        handover = ns.lock("job")["status"].get("handover", {})
        return handover.get("outcome"), handover.get("reason")

    wait_equal(shown, (outcome, reason))


def test_a_step_down_sends_the_holder_to_the_back_and_a_transfer_all_who_are_ahead_of_its_target(ns):
    ns.apply(lock())
    ns.line_up(*map(pod, "abc"))

    assert "released by a" in ns.kubectl("zklock", "step-down", "job").stdout
    wait_outcome(ns, "Completed", "SteppedDown")
    wait_event(ns, "SteppedDown", "has released")
    ns.wait_queue("job", "b", "c", "a")
    target = tokens(ns)[-1]

    ns.kubectl("zklock", "transfer", "job", "a")
    wait_outcome(ns, "Completed", "Transferred")
    wait_event(ns, "Transferred", "passed to a")
    wait_status(ns, "job", holder="a", waiting=2)
    assert ns.token("a", "job") == target


def test_a_request_that_cannot_be_met_says_why_and_moves_nobody(ns, system):
    ns.apply(lock())
    ns.line_up(pod("a"))
    with as_tenant(ns, system) as client:
        join(client, f"/zklock/{ns.name}/job/queue", b"foreigner", prefix="00000000")
        ns.queue("job", 2)
        ns.line_up(pod("b"))
        held, *_, waiting = before = tokens(ns)

        for token, to, outcome, reason in [
            (waiting, None, "Refused", "GrantNotFound"),
            (held, "stranger", "Refused", "TargetNotWaiting"),
            (held, "b", "Refused", "ForeignContender"),
            (held, "a", "Completed", "AlreadyHolder"),
        ]:
            request(ns, token, to)
            wait_outcome(ns, outcome, reason)
            wait_event(ns, reason, "")
        assert tokens(ns) == before


def test_a_request_outlasts_the_operator_that_began_it_and_acts_once(ns, operator):
    ns.apply(lock())
    ns.line_up(*map(pod, "ab"))
    # The holder drains for as long as its application keeps this stream.
    with ns.socket("a").stream("/v1/locks/job/watch?grace=2m") as application:
        request(ns, application.next(held=True)["token"])
        application.next(state="releasing")
        wait_outcome(ns, "InProgress", "Draining")
        with operator.stopped():
            application.close()
            token = ns.token("b", "job")
    wait_outcome(ns, "Completed", "SteppedDown")
    ns.wait_queue("job", "b", "a")
    stays(lambda: ns.sidecar_state("b", "job")["token"] == token, 1)
