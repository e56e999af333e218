"""Fault 11: the 32-bit counter that numbers a queue's nodes runs out."""

from pathlib import Path

import pytest

from faults.contest import CURATOR_SEMAPHORE, DELAYED, EXCLUSIVE, READER, SEMAPHORE, TAKEOVER, WRITER, Contest, Mode
from faults.recorder import now
from harness import wait_until

pytestmark = pytest.mark.slow

LIMIT = 2**31 - 1


def advance_counters(lab, to, paths):
    backup = lab.ensemble.back_up(lab.directory / "backup")
    editor = Path(__file__).with_name("AdvanceCounter.java")
    lab.ensemble.servers[0].java(editor, backup.parent, str(to), *paths)
    lab.ensemble.restore(backup)
    lab.ensemble.start()


def numbers(lab, path):
    lab.zk.sync(path)
    return [int(name[-10:]) for name in lab.children(path)]


def delete_with_children(lab, path):
    """All or nothing, since a refused sidecar makes a node each second, and the node's parents if they are missing."""
    transaction = lab.zk.transaction()
    for name in lab.children(path):
        transaction.delete(f"{path}/{name}")
    transaction.delete(path)
    return all(result is True for result in transaction.commit())


def test_fault_11_order_holds_past_the_counter_s_limit_and_an_empty_queue_starts_again(lab):
    def queue(contest):
        return lab.path(contest.lock, "queue")

    def cross_the_limit(contest):
        for role in contest.mode.roles:
            lab.join(contest, role)
        assert contest.queue() == list(contest.mode.roles)
        assert numbers(lab, queue(contest))[-2:] == [LIMIT, LIMIT]

        began = now()
        contest["holder"].step_down()
        wait_until(contest["next"].token)
        wait_until(lambda: contest.queue()[-3:] == ["next", "last", "holder"])
        assert {tenure.grant.who for tenure in contest.grants_since(began)} <= {"next", *contest.mode.readers}
        # By now every node has the same number. The checker's rising tokens show that turns still go by age.
        contest.go_round()
        contest.go_round()

    def empty_and_refill(contest):
        for contender in contest.contenders.values():
            assert contender.sidecar.process.terminate() == 0
        for contender in contest.contenders.values():
            contender.sidecar.start()
            wait_until(lambda contender=contender: contender.recorder.latest().get("reason", "") in (None, "Queued"))
        contest.go_round()
        assert max(numbers(lab, queue(contest))) < 100

    # A key's directory goes with its last node, and its counter with it.
    lab.prepare([EXCLUSIVE, WRITER, READER, SEMAPHORE, DELAYED, TAKEOVER])
    advance_counters(lab, LIMIT - 1, [queue(contest) for contest in lab.contests])
    lab.each(cross_the_limit)
    lab.each(empty_and_refill)


def test_fault_11_a_shared_path_whose_counter_has_run_out_says_what_to_do(lab):
    def run_out(contest):
        lab.join(contest, "holder")
        contest["holder"].step_down()
        status = contest["holder"].sidecar.wait_for(held=False, reason="SequenceExhausted")
        assert lab.interop_path(contest.lock) in status["message"] and "delete" in status["message"]

    def follow_the_advice(contest):
        wait_until(lambda: delete_with_children(lab, lab.interop_path(contest.lock)))
        wait_until(contest["holder"].token, timeout=60)
        lab.join(contest, "next")

    mutexes = [Mode(recipe, {"recipe": recipe}) for recipe in ("curator", "kazoo")]
    lab.prepare([*mutexes, CURATOR_SEMAPHORE])
    paths = [lab.interop_path(mode.name) for mode in mutexes] + [f"{lab.interop_path(CURATOR_SEMAPHORE.name)}/locks"]
    advance_counters(lab, LIMIT - 1, paths)
    lab.each(run_out)
    lab.each(follow_the_advice)
    lab.each(Contest.go_round)
