"""Fault 10: a lock is deleted and made again while it is held."""

import pytest

from faults.contest import (
    CURATOR_SEMAPHORE,
    DELAYED,
    EXCLUSIVE,
    KEYED,
    READER,
    SEMAPHORE,
    TAKEOVER,
    TAKEOVER_DELAYED_KEY,
    TAKEOVER_READER,
    TAKEOVER_SEMAPHORE,
    WRITER,
)
from faults.ensemble import machines
from faults.recorder import now

pytestmark = pytest.mark.slow

SUCCESSORS = {
    EXCLUSIVE.name: CURATOR_SEMAPHORE,
    WRITER.name: SEMAPHORE,
    READER.name: EXCLUSIVE,
    SEMAPHORE.name: WRITER,
    KEYED.name: SEMAPHORE,
    DELAYED.name: SEMAPHORE,
    CURATOR_SEMAPHORE.name: EXCLUSIVE,
    TAKEOVER.name: CURATOR_SEMAPHORE,
    TAKEOVER_READER.name: SEMAPHORE,
    TAKEOVER_SEMAPHORE.name: EXCLUSIVE,
    TAKEOVER_DELAYED_KEY.name: SEMAPHORE,
}


@pytest.mark.parametrize("holder", ["told", "cut off"])
def test_fault_10_a_held_lock_is_deleted_and_made_again_with_another_mode(lab, holder):
    def remake(contest):
        successor = SUCCESSORS[contest.lock]
        # This is the operator's first step when a resource is deleted. `define` takes the same further steps.
        lab.amend(contest.lock, phase="Retired")
        contest.new_era(successor.permits)
        lab.define_lock(contest.lock, successor)

    lab.line_up()
    if holder == "cut off":
        lab.network.cut([lab.hosts["holder"]], machines(lab.ensemble.servers))
    deleted = now()
    lab.each(remake)
    healed = lab.heal()

    for contest in lab.contests:
        for role in contest.mode.readers:
            contest.contenders.pop(role).sidecar.wait_for(held=False, reason="AccessNotSupported")
    lab.expect_recovery(healed)
    lab.report("the new lock was granted", deleted, lambda contest: contest.grants_since(deleted)[0].start)
