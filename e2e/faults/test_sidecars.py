"""Faults 3, 4 and 6: a sidecar freezes, dies or leaves."""

import json
import signal

import pytest

from faults.ensemble import machines
from faults.lab import TIMEOUT
from faults.recorder import now
from harness import stays, wait_until


def test_fault_3_a_frozen_sidecar_s_first_answer_on_waking_is_not_held(lab):
    def ask(contest):
        """Sends a question that is waiting for the sidecar when it wakes."""
        holder = contest["holder"]
        path = f"/v1/holds/{holder.recorder.latest()['id']}" if contest.mode.key else holder.sidecar.route()
        return holder.sidecar.send("GET", path, timeout=60)

    lab.line_up()
    for contest in lab.contests:
        contest["holder"].sidecar.process.signal(signal.SIGSTOP)
    frozen = now()
    lab.expect_handover(frozen)
    lab.expect_takeovers()
    questions = lab.each(ask)
    wait_until(lambda: now() > frozen + 2 * TIMEOUT * 1000, "twice the timeout to pass")

    for contest, question in zip(lab.contests, questions, strict=True):
        contest["holder"].sidecar.process.signal(signal.SIGCONT)
        answer = question.getresponse()
        ended = contest.mode.key and answer.status == 404
        assert ended or json.load(answer)["held"] is False, contest.lock
        question.close()
    lab.recover()


@pytest.mark.slow
def test_fault_4_a_restarted_sidecar_does_not_take_its_old_node_for_a_grant(lab):
    def restart(contest):
        sidecar = contest["holder"].sidecar
        sidecar.process.kill()
        sidecar.start()

    lab.line_up()
    old_tokens = lab.tokens("holder")
    killed = now()
    lab.each(restart)

    lab.expect_handover(killed)
    lab.expect_takeovers()
    for contest in lab.contests:
        assert contest.grants_since(killed, "holder") == []
    lab.recover()
    for contest, old in zip(lab.contests, old_tokens, strict=True):
        assert contest.grants_since(killed, "holder")[0].grant.token > old


def the_last_waits_for_the_holder_and_then_follows_it(lab, tokens):
    for contest in lab.contests:
        expected = [role for role in contest.mode.roles if role != "next"]
        wait_until(
            lambda contest=contest, expected=expected: contest.queue() == expected, f"{contest.lock} to close up"
        )
    stays(lambda: lab.tokens("holder") == tokens and not any(lab.tokens("last")), 1)
    lab.each(lambda contest: contest["holder"].step_down())
    wait_until(lambda: all(lab.tokens("last")))


@pytest.mark.slow
def test_fault_6_a_waiter_s_session_expires_and_it_rejoins_by_itself(lab):
    lab.line_up()
    tokens = lab.tokens("holder")
    lab.network.cut([lab.hosts["next"]], machines(lab.ensemble.servers))
    the_last_waits_for_the_holder_and_then_follows_it(lab, tokens)
    assert not any(lab.tokens("next"))
    lab.recover()


@pytest.mark.slow
def test_fault_6_a_waiter_in_the_middle_leaves(lab):
    lab.line_up()
    tokens = lab.tokens("holder")
    assert set(lab.each(lambda contest: contest.contenders.pop("next").sidecar.process.terminate())) == {0}
    the_last_waits_for_the_holder_and_then_follows_it(lab, tokens)
    lab.recover()
