"""One lock in one mode, with its contenders and the record of what they were promised."""

import contextlib
import http.client
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from faults.checker import Era, History, Promise, tenures
from faults.recorder import Recorder, now
from harness import Sidecar, wait_until

ROLES = ("sharer", "holder", "next", "last")


@dataclass(frozen=True)
class Mode:
    """`options` are the flags of `zklock define`, and `takeover` names the roles that may be taken over."""

    name: str
    options: Mapping[str, object] = field(default_factory=dict)
    readers: tuple[str, ...] = ()
    key: str | None = None
    takeover: tuple[str, ...] = ()

    @property
    def permits(self) -> int:
        return int(str(self.options.get("permits", 1)))

    @property
    def roles(self) -> tuple[str, ...]:
        """In the order in which they line up. A sharer takes a semaphore's other permit."""
        return ROLES if self.permits > 1 else ROLES[1:]


EXCLUSIVE = Mode("exclusive")
WRITER = Mode("writer", {"mode": "read-write"}, readers=("next", "last"))
READER = Mode("reader", {"mode": "read-write"}, readers=("holder",))
SEMAPHORE = Mode("semaphore", {"mode": "semaphore", "permits": 2})
KEYED = Mode("keyed", key="order/42")
DELAYED = Mode("delayed", {"lock_delay": "1s"})
CURATOR_SEMAPHORE = Mode("curator-semaphore", {"mode": "semaphore", "permits": 2, "recipe": "curator"})
TAKEOVER = Mode("takeover", takeover=ROLES)
# In these, contenders with the takeover queue beside ones without.
TAKEOVER_READER = replace(READER, name="takeover-reader", takeover=("holder", "last"))
TAKEOVER_SEMAPHORE = replace(SEMAPHORE, name="takeover-semaphore", takeover=("sharer", "holder", "last"))
TAKEOVER_DELAYED_KEY = replace(DELAYED, name="takeover-delayed-key", key=KEYED.key, takeover=("holder", "next"))
TAKEOVERS = (TAKEOVER, TAKEOVER_READER, TAKEOVER_SEMAPHORE, TAKEOVER_DELAYED_KEY)
MODES = (EXCLUSIVE, WRITER, READER, SEMAPHORE, KEYED, DELAYED, CURATOR_SEMAPHORE, *TAKEOVERS)


@dataclass
class Contender:
    sidecar: Sidecar
    recorder: Recorder

    def token(self) -> int | None:
        return self.recorder.token()

    def takeovers(self) -> int:
        return self.sidecar.takeovers()

    def step_down(self) -> None:
        if self.recorder.key:
            self.recorder.hand_back()
        else:
            answer = self.sidecar.step_down()
            # 409: it has lost the lock since we looked.
            assert answer.status < 300 or answer.status == 409, answer


class Contest:
    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        self.lock = mode.name
        self.contenders: dict[str, Contender] = {}
        self.eras = [Era(permits=mode.permits)]
        self.recoveries: list[tuple[int, int]] = []
        # The grace that each role's application asks for.
        self.graces: dict[str, str] = {}
        # Each gives the span in which a command has worked, which is judged as a promise is.
        self.commands: list[Callable[[], Promise]] = []
        self._recorders: list[Recorder] = []

    def __getitem__(self, role: str) -> Contender:
        return self.contenders[role]

    def join(self, role: str, sidecar: Sidecar) -> None:
        """Returns once the sidecar has its place in the queue."""
        recorder = Recorder(
            sidecar, role, self.lock, reads=role in self.mode.readers, key=self.mode.key, grace=self.graces.get(role)
        )
        self._recorders.append(recorder)
        self.contenders[role] = Contender(sidecar, recorder)
        wait_until(lambda: role in self.queue(), f"{role} to queue for {self.lock}")
        if role in ("sharer", "holder"):
            wait_until(recorder.token, f"{role} to hold {self.lock}")

    def queue(self) -> list[str]:
        """The names on the queue's nodes, in order, as the last contender to join reads them. Empty if it cannot."""
        sidecar = list(self.contenders.values())[-1].sidecar
        query = f"?key={self.mode.key}" if self.mode.key else ""
        with contextlib.suppress(OSError, http.client.HTTPException):
            if (answer := sidecar.get(sidecar.route(f"/queue{query}", self.lock))).status == 200:
                return [entry["name"] for entry in answer.json["holders"] + answer.json["waiters"]]
        return []

    def waiting_token(self, role: str) -> int:
        """The token that a waiter will be granted if it keeps its place."""
        waiters = self[role].sidecar.queue(self.lock, self.mode.key)["waiters"]
        (token,) = [entry["token"] for entry in waiters if entry["name"] == role]
        return int(token)

    def history(self) -> History:
        history = History(self.eras, recoveries=self.recoveries)
        for recorder in self._recorders:
            recorder.add_to(history)
        history.promises += [worked() for worked in self.commands]
        return history

    def grants_since(self, since: int, role: str | None = None) -> list[Promise]:
        every = tenures(self.history().promises)
        return [tenure for tenure in every if tenure.start >= since and role in (None, tenure.grant.who)]

    def promised_until(self, role: str) -> int:
        return max(promise.end for promise in self.history().promises if promise.grant.who == role)

    def new_era(self, permits: int | None = None) -> None:
        self.eras.append(Era(now(), permits or self.eras[-1].permits))

    def go_round(self, done: Callable[[str], bool] = lambda _: True) -> None:
        """Passes the lock on until everyone has held it, and wants one znode each: no leftover, and no one stuck.

        Each role keeps the lock until it is `done`.
        """
        pending, asked = set(self.contenders), set()

        def everyone_has_held() -> bool:
            holding = {role: token for role, each in self.contenders.items() if (token := each.token()) and done(role)}
            pending.difference_update(holding)
            for role, token in holding.items():
                if pending and token not in asked:
                    asked.add(token)
                    self[role].step_down()
            return not pending

        self.oblige(True)
        try:
            wait_until(everyone_has_held)
            wait_until(lambda: sorted(self.queue()) == sorted(self.contenders))
        except AssertionError as error:
            raise AssertionError(f"{self.lock} is stuck: {pending or 'no one'} never held; {self}") from error
        self.oblige(False)

    def oblige(self, obliging: bool) -> None:
        for recorder in self._recorders:
            recorder.obliging = obliging

    def stop(self) -> None:
        for contender in self.contenders.values():
            contender.sidecar.process.kill()
        for recorder in self._recorders:
            recorder.stop()

    def __str__(self) -> str:
        latest = {role: contender.recorder.latest() for role, contender in self.contenders.items()}
        return f"queue {self.queue()}, last events {latest}"
