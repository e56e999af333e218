"""Real Curator clients and recipes, in one JVM that peers/curator/Peer.java runs."""

import itertools
import threading
from collections import defaultdict
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, Self

from harness.paths import jars
from harness.process import Argv, Process
from harness.waiting import PATIENCE, in_background
from harness.zookeeper import JAVA

Kind = Literal["mutex", "read-write", "semaphore", "latch", "selector"]


class Event(NamedTuple):
    """`at` is on the clock of `time.monotonic`.

    A client reports Curator's connection states, a latch `leader` and `follower`, and a revocable lock `revoked`.
    """

    what: str
    at: float


class Curator:
    """The JVM, started at once. `prefix` goes before its command, as `ip netns exec NAME` does."""

    def __init__(self, directory: Path, prefix: Argv = ()) -> None:
        classpath = f"{jars('curator-peer')}:{jars('curator')}/*"
        java = [*JAVA, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", classpath, "Peer"]
        self.process = Process([*prefix, *java], directory / "curator.log", piped=True)
        self.events: dict[str, list[Event]] = defaultdict(list)
        self._numbers = itertools.count()
        self._pending: dict[str, Future[bool]] = {}
        self._writing = threading.Lock()
        in_background(self._read)

    def client(self, servers: str, session_timeout: float = PATIENCE) -> "CuratorClient":
        """A connected client with a session of its own."""
        client = CuratorClient(self, self.new_name())
        client.call("connect", servers, int(session_timeout * 1000))
        return client

    def new_name(self) -> str:
        return str(next(self._numbers))

    def ask(self, name: str, *words: object) -> Future[bool]:
        tag = self.new_name()
        answer = self._pending[tag] = Future()
        assert self.process.popen.stdin
        with self._writing:
            self.process.popen.stdin.write("\t".join(map(str, (tag, name, *words))).encode() + b"\n")
            self.process.popen.stdin.flush()
        return answer

    def _read(self) -> None:
        assert self.process.popen.stdout
        for line in self.process.popen.stdout:
            match line.decode().rstrip("\n").split("\t"):
                case ["*", name, what, nanoseconds]:
                    self.events[name].append(Event(what, int(nanoseconds) / 1e9))
                case [tag, "ok", text]:
                    self._pending.pop(tag).set_result(text == "true")
                case [tag, "error", text]:
                    self._pending.pop(tag).set_exception(AssertionError(f"Curator failed: {text}"))
        for answer in list(self._pending.values()):
            answer.set_exception(AssertionError(f"the Curator peer exited:\n{self.process.output()[-4000:]}"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()


@dataclass
class _Remote:
    peer: Curator
    name: str

    @property
    def events(self) -> list[Event]:
        return self.peer.events[self.name]

    def call(self, *words: object) -> None:
        self.peer.ask(self.name, *words).result(3 * PATIENCE)


class CuratorClient(_Remote):
    def recipe(self, kind: Kind, path: str, argument: str | int = "curator") -> "Recipe":
        """`argument` is a semaphore's number of permits, or a leader recipe's id."""
        recipe = Recipe(self.peer, self.peer.new_name())
        recipe.call("make", self.name, kind, path, argument)
        return recipe

    def revoke(self, node: str) -> None:
        self.call("revoke", node)

    def close(self) -> None:
        self.call("disconnect")


class Recipe(_Remote):
    """Its calls run one after another on one thread. A latch or a selector is good for one `acquire`."""

    def acquire(self, access: str = "write", timeout: float = 3600) -> Future[bool]:
        """Joins the queue. The result comes with the grant, or is False once it has timed out and left."""
        return self.peer.ask(self.name, "acquire", access, int(timeout * 1000))

    def release(self, access: str = "write") -> None:
        self.call("release", access)

    def make_revocable(self, access: str = "write") -> None:
        """Must come before `acquire`."""
        self.call("revocable", access)
