"""A contest on one server, in which each sidecar has a proxy of its own and can be silenced."""

import signal
from typing import Any, Self

from faults.checker import check
from faults.contest import Contest, Mode
from harness import Proxy, Sidecar, Site, wait_until

# A silent holder is taken over after 6.5 s, which leaves its session over 3 s to live.
TIMEOUT = 10


class ProxiedContest(Contest):
    """The lock `job`, defined at once with `options`. The checker judges it when its `with` block ends."""

    def __init__(self, site: Site, key: str | None = None, **options: Any) -> None:
        super().__init__(Mode("job", {"session_timeout": f"{TIMEOUT}s", **options}, key=key))
        self.site = site
        self._proxies: dict[str, Proxy] = {}
        self.redefine()
        site.define("bystander", session_timeout=self.mode.options["session_timeout"])

    def redefine(self, **changes: Any) -> None:
        self.site.define(self.lock, **{**self.mode.options, **changes})

    def add(self, *roles: str, **options: Any) -> None:
        """`options` are flags of `zklock serve`."""
        for role in roles:
            proxy = self._proxies[role] = self.site.proxy()
            where = {"lock": self.lock, "servers": proxy.address, "on_demand": bool(self.mode.key)}
            self.join(role, self.site.sidecar(role, **where, **options))

    def silence(self, role: str, how: str = "killed") -> None:
        if how == "cut off":
            self._proxies[role].drop()
        elif how == "frozen":
            self[role].sidecar.process.signal(signal.SIGSTOP)
        else:
            self[role].sidecar.process.kill()

    def revive(self, role: str) -> None:
        self._proxies[role].heal()
        sidecar = self[role].sidecar
        if not sidecar.process.running():
            sidecar.start()
        sidecar.process.signal(signal.SIGCONT)

    def granted(self, role: str) -> int:
        return wait_until(self[role].token, f"{role} to hold")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        violations = check(self.history())
        assert not violations, violations


class Session:
    """A sidecar's session, known by a hold that nobody waits for. That node goes only when the session does."""

    def __init__(self, site: Site, sidecar: Sidecar) -> None:
        self._site = site
        sidecar.hold({"name": "bystander", "key": sidecar.name})
        self._key = site.path("bystander", "keys", sidecar.name)

    def lives(self) -> bool:
        return bool(self._site.children(self._key))
