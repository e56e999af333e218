"""`zklock define` and `zklock serve`, as a user runs them."""

import functools
import os
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import urlencode

from harness.http import Client, Json, Response, Stream, matches
from harness.monitoring import samples
from harness.paths import program, released_program
from harness.process import Argv, Process
from harness.waiting import PATIENCE, wait_until


def flags(options: Mapping[str, object]) -> list[str]:
    """Turns `lock_delay="1s"` into `--lock-delay=1s`, and True into a bare flag. None and False are left out.

    A list repeats the flag.
    """
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, given in options.items()
        for value in (given if isinstance(given, list) else [given])
        if value is not None and value is not False
    ]


def zklock(
    *args: str | Path, env: Mapping[str, str] | None = None, prefix: Argv = (), timeout: float = 90
) -> subprocess.CompletedProcess[str]:
    """Runs a command to its end, whatever its exit code."""
    return subprocess.run(
        [*prefix, program(), *args],
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def define(name: str, servers: str, *, prefix: Argv = (), **options: object) -> None:
    """Runs `zklock define`, which must succeed. `options` are its flags."""
    done = zklock("define", name, *flags({"servers": servers, **options}), prefix=prefix)
    assert done.returncode == 0, f"zklock define exited with {done.returncode}: {done.stderr}"


@dataclass
class Hold:
    """A granted hold. `body` is the answer that granted it."""

    client: Client
    body: Json

    @property
    def path(self) -> str:
        return f"/v1/holds/{self.body['id']}"

    @property
    def token(self) -> str:
        (lock,) = self.body["locks"]
        return str(lock["token"])

    def get(self) -> Response:
        return self.client.get(self.path)

    def renew(self, **body: object) -> Response:
        return self.client.request("PUT", self.path, body or None)

    def downgrade(self) -> Response:
        return self.client.post(f"{self.path}/downgrade")

    def release(self) -> None:
        self.client.request("DELETE", self.path).expect(204)


class Sidecar(Client):
    """A `zklock serve` process, started at once, and a client of its socket. `options` are its other flags.

    Methods that take `lock` use the declared one by default. `released` runs the released program.
    """

    def __init__(
        self,
        directory: Path,
        servers: str,
        name: str,
        *,
        lock: str | None = None,
        socket: Path | None = None,
        prefix: Argv = (),
        env: Mapping[str, str] | None = None,
        released: bool = False,
        **options: object,
    ) -> None:
        stem = f"sidecar-{os.urandom(3).hex()}"
        super().__init__(socket or directory / f"{stem}.sock")
        self.name = name
        self.lock = lock
        serve = flags({"servers": servers, "socket": self.socket, "name": name, "lock": lock, **options})
        argv = [*prefix, released_program() if released else program(), "serve", *serve]
        self._launch = functools.partial(Process, argv, directory / f"{stem}.log", env)
        self.start()

    def start(self) -> None:
        """Starts the process, or starts it again, and waits for its socket."""
        self.process = self._launch()
        wait_until(self._listening, f"{self.name} to listen", interval=0.02)

    def _listening(self) -> bool:
        self.process.require_running()
        try:
            self.connect().close()
        except OSError:
            return False
        return True

    def route(self, tail: str = "", lock: str | None = None) -> str:
        return f"/v1/locks/{lock or self.lock}{tail}"

    def status(self, promise: str | None = "0s") -> Json:
        """The declared lock's status. By default it asks for no promise, so that looking delays no handover."""
        return dict(self.get(self.route(f"?for={promise}" if promise else "")).expect(200))

    def held(self) -> bool:
        return bool(self.status()["held"])

    def wait_for(self, timeout: float = PATIENCE, **fields: object) -> Json:
        """The first status seen with these fields."""
        try:
            return wait_until(lambda: seen if matches(seen := self.status(), fields) else None, timeout=timeout)
        except AssertionError:
            raise AssertionError(f"{self.name} did not show {fields} in {timeout:g} s: {self.status()}") from None

    def wait_held(self, timeout: float = PATIENCE) -> int:
        """Waits for the declared lock and returns its token."""
        return int(self.wait_for(timeout, held=True)["token"])

    def watch(self) -> Stream:
        return self.stream(self.route("/watch"))

    def step_down(self) -> Response:
        return self.post(self.route("/step-down"))

    def revoke(self, token: object, lock: str | None = None, **fields: object) -> Response:
        return self.post(self.route("/revoke", lock), {"token": str(token), **fields})

    def queue(self, lock: str | None = None, key: str | None = None) -> Json:
        query = "" if key is None else f"?{urlencode({'key': key})}"
        return dict(self.get(self.route(f"/queue{query}", lock)).expect(200))

    def acquire(self, *locks: str | Json, **fields: object) -> Response:
        """Asks for a hold on `locks`, each a name or a whole entry, and waits for the answer."""
        return self.request("POST", "/v1/holds", hold_request(*locks, **fields), timeout=3 * PATIENCE)

    def hold(self, *locks: str | Json, **fields: object) -> Hold:
        """Takes a hold that must be granted, and that by default lasts longer than any test."""
        return Hold(self, self.acquire(*locks, **{"ttl": "10m", **fields}).expect(201))

    def hold_stream(self, *locks: str | Json, **fields: object) -> Stream:
        """Asks for a hold that lasts as long as the stream, without waiting for it."""
        return self.stream("/v1/holds", hold_request(*locks, **fields))

    def metrics(self) -> dict[str, float]:
        return samples(self.get("/metrics").text)

    def takeovers(self) -> int:
        """How many holders it has taken over since it started."""
        return int(sum(count for name, count in self.metrics().items() if name.startswith("zklock_takeovers_total")))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()


def hold_request(*locks: str | Json, **fields: object) -> Json:
    return {"locks": [{"name": lock} if isinstance(lock, str) else lock for lock in locks], **fields}
