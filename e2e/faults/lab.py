"""A test's experiment: a lock in each mode, side by side under one fault, and the verdict on all of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from faults.checker import check
from faults.contest import MODES, Contest, Mode
from faults.ensemble import Ensemble, connect_string
from faults.network import Host, Network
from faults.recorder import now
from harness import Site, in_background, wait_until

T = TypeVar("T")

TIMEOUT = 4
# "Soon": a dead session's timeout and tick, a lock delay, reconnecting, and as much again for a busy machine.
RECOVERY = 20


class Lab(Site):
    """Contenders of one role share a host. `hosts["admin"]` runs `zklock define`, and no fault touches it."""

    def __init__(self, network: Network, ensemble: Ensemble, hosts: dict[str, Host]) -> None:
        super().__init__(ensemble.servers[0])
        self.network, self.ensemble, self.hosts = network, ensemble, hosts
        self.servers = connect_string(ensemble.servers)
        self.timeout = TIMEOUT
        self.contests: list[Contest] = []

    def each(self, action: Callable[[Contest], T]) -> list[T]:
        """Does something in every mode at once."""
        return [future.result() for future in [in_background(action, contest) for contest in self.contests]]

    def interop_path(self, lock: str) -> str:
        return f"/legacy/{self.namespace}/{lock}"

    def define_lock(self, lock: str, mode: Mode) -> None:
        path = self.interop_path(lock) if "recipe" in mode.options else None
        where = {"servers": self.servers, "prefix": self.hosts["admin"].prefix}
        self.define(lock, session_timeout=f"{self.timeout}s", path=path, **where, **mode.options)

    def define_all(self) -> None:
        self.each(lambda contest: self.define_lock(contest.lock, contest.mode))

    def prepare(self, modes: Sequence[Mode] = MODES) -> None:
        self.contests = [Contest(mode) for mode in modes]
        self.cleanup.callback(self.each, Contest.stop)
        self.define_all()

    def join(self, contest: Contest, role: str, servers: str | None = None) -> None:
        mode = contest.mode
        sidecar = self.sidecar(
            role,
            lock=contest.lock,
            servers=servers or self.servers,
            prefix=self.hosts[role].prefix,
            access="read" if role in mode.readers else None,
            on_demand=bool(mode.key),
            takeover=role in mode.takeover,
        )
        contest.join(role, sidecar)

    def line_up(
        self,
        modes: Sequence[Mode] = MODES,
        servers: Callable[[Contest, str], str | None] = lambda *_: None,
        graces: Mapping[str, str] | None = None,
    ) -> None:
        """Defines a lock for each mode and fills its queue.

        `servers` may give a role a connect string of its own, and `graces` a grace to ask for.
        """

        def fill(contest: Contest) -> None:
            contest.graces = dict(graces or {})
            for role in contest.mode.roles:
                self.join(contest, role, servers(contest, role))

        self.prepare(modes)
        self.each(fill)

    def tokens(self, role: str) -> list[int | None]:
        return [contest[role].token() for contest in self.contests]

    def expect_handover(self, fault_at: int, timeout: float = RECOVERY) -> None:
        """Waits until the lock has passed to the first waiter, so that a holder which was too sure would overlap."""
        for contest in self.contests:
            wait_until(contest["next"].token, f"the first waiter to get {contest.lock}", timeout)
        self.report("the old holder's promises ended", fault_at, lambda contest: contest.promised_until("holder"))
        self.report("the next was granted", fault_at, lambda contest: contest.grants_since(fault_at, "next")[0].start)

    def expect_takeovers(self) -> None:
        """After a handover from silent holders: those that may be taken over were, and no other was."""
        for contest in self.contests:
            # In a semaphore both waiters may follow the holder.
            takeovers = contest["next"].takeovers() + contest["last"].takeovers()
            assert takeovers == ("holder" in contest.mode.takeover), contest.lock

    def heal(self) -> int:
        """Ends every fault of the network and the servers. Someone must then hold each lock soon."""
        self.network.heal()
        self.ensemble.start()
        healed = now()
        for contest in self.contests:
            contest.recoveries.append((healed, healed + RECOVERY * 1000))
        return healed

    def expect_recovery(self, healed: int) -> None:
        def first_promise(contest: Contest) -> int:
            def promised() -> list[int]:
                return [promise.start for promise in contest.history().promises if promise.start >= healed]

            return min(wait_until(promised, f"someone to hold {contest.lock}", RECOVERY, interval=0.2))

        self.report("once healed, someone held", healed, first_promise)
        self.each(Contest.go_round)

    def recover(self) -> None:
        self.expect_recovery(self.heal())

    def report(self, what: str, since: int, moment: Callable[[Contest], int]) -> None:
        """Prints a duration for each mode. `pytest -rP` shows them."""
        seconds = {contest.lock: (moment(contest) - since) / 1000 for contest in self.contests}
        print(f"{what} after", ", ".join(f"{value:.1f} s ({lock})" for lock, value in seconds.items()))

    def judge(self) -> None:
        violations = [
            f"{contest.lock}: {violation.kind}: {violation.detail}"
            for contest in self.contests
            for violation in check(contest.history())
        ]
        assert not violations, "\n".join(violations)

    def logs(self) -> str:
        named = [
            f"--- {contest.lock}, {role}\n{contender.sidecar.process.output()[-2500:]}"
            for contest in self.contests
            for role, contender in contest.contenders.items()
        ]
        return "\n".join(named) or super().logs()
