"""Holders at the default timeout, which must outlast what a test does to ZooKeeper."""

from faults.lab import Lab
from faults.recorder import now
from harness import stays, wait_until
from harness.checks import renewals

DEFAULT_TIMEOUT = 10
# The longest lease of a settled holder, so any that a fault has broken is over by then.
LEASE = 6.5


class Holders:
    """One in each mode, with the tokens that they must keep. Those that may be taken over have a waiter to do it."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        lab.timeout = DEFAULT_TIMEOUT
        lab.line_up()
        self.tokens, self.since = lab.tokens("holder"), now()
        locks = [contest.lock for contest in lab.contests if "holder" in contest.mode.takeover]
        wait_until(lambda: all(renewals(lab, lock) for lock in locks))

    def keep(self, seconds: float) -> None:
        stays(lambda: self.lab.tokens("holder") == self.tokens, seconds, "every holder to keep its token")

    def settle(self) -> None:
        """A sidecar that has just connected has a longer lease, which would flatter the next fault."""
        self.keep(DEFAULT_TIMEOUT - LEASE + 1)

    def assert_undisturbed(self) -> None:
        for contest in self.lab.contests:
            assert contest.history().losses == {} and contest.grants_since(self.since) == [], contest.lock
            assert contest.queue() == list(contest.mode.roles)
