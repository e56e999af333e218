"""The subjects of the ensemble's rows. Each times itself in a process of its own, so Python's cost is in no figure.

A worker reads a command a line, with tabs between the fields, and answers each with a line of whole numbers.
A TARGET is a sidecar's socket for zklock, and one server's address for the rest. BENCH_CREDENTIALS names the folder
with the client's certificate.

    line LOCK TARGET...                    line up a contender, with its own session, for each target, in that order
    handover LOCK COUNT PAUSE_MS           nanoseconds from calling release until the successor's acquire returns;
                                           only then does the old holder rejoin, and it has the pause to do so
    acquire LOCK TARGET COUNT              nanoseconds for each acquire of a free lock
    cycle LOCK TARGET CALLERS MS own|fresh acquire and release keys on one session: how many, and in what nanoseconds

Only some workers know these:

    crowd LOCK TARGET...                   Curator, etcd: more contenders, on shared connections, never to be granted
    length LOCK TARGET                     etcd: how many contenders there are
    hold LOCK TARGET COUNT                 Curator, Kazoo: nanoseconds for each acquire and release of a free lock
    semaphore LOCK PERMITS CALLERS TARGET...
                                           zklock, Curator: deal callers out over a session for each target
    turnover LOCK COUNT                    zklock, Curator: nanoseconds until COUNT holders of that semaphore have
                                           released, each as soon as it was granted, and all permits are held again;
                                           each one asks again at once
    get TARGET ROUTE COUNT PAUSE_MS        zklock: nanoseconds for each GET
"""

import functools
import itertools
import select
import sys
from pathlib import Path

from kazoo.client import KazooClient

from bench.ensembles import NAME
from bench.lab import Lab
from harness import Process, Sidecar, program, wait_until
from harness.paths import CACHE, jars
from harness.process import Argv

LONGEST_COMMAND = 180
# That of every session in a line: the longest that the chart's ensemble grants, and less than Curator's default.
LINE_TIMEOUT = "40s"
CALLERS = 64


class Worker:
    # Seconds of keyed load, and handovers, after which the worker's code is as fast as it gets.
    warm_up_seconds, warm_up_handovers = 0.3, 30

    def __init__(self, lab: Lab, name: str, argv: Argv) -> None:
        self.lab = lab
        self.name = name
        self.servers = lab.ensemble.targets
        self.server_pids = lab.ensemble.pids
        log, env = lab.logs / f"{name}.log", {"BENCH_CREDENTIALS": str(lab.credentials)}
        self.process = lab.cleanup.enter_context(Process([*lab.prefix, *argv], log, env, piped=True))
        self.pids = [self.process.pid]

    def ask(self, *words: object) -> list[int]:
        commands, answers = self.process.popen.stdin, self.process.popen.stdout
        assert commands and answers
        commands.write("\t".join(map(str, words)).encode() + b"\n")
        commands.flush()
        waiting = select.poll()
        waiting.register(answers, select.POLLIN)
        assert waiting.poll(LONGEST_COMMAND * 1000), f"{self.name} did not answer {words[:2]} in {LONGEST_COMMAND} s"
        answer = answers.readline()
        assert answer, f"{self.name} exited:\n{self.process.output()[-2000:]}"
        return [int(number) for number in answer.split()]

    def seconds(self, *words: object) -> list[float]:
        return [nanoseconds / 1e9 for nanoseconds in self.ask(*words)]

    def unique(self, name: str) -> str:
        """An earlier row's sessions may still hold its locks."""
        return f"{self.lab.logs.name}-{self.name}-{name}".lower().replace(" ", "-")

    def lock(self, name: str, **options: object) -> str:
        """Makes a lock ready, and returns what commands call it."""
        return f"/bench/{self.unique(name)}"

    def directory(self, lock: str) -> str:
        return lock

    def targets(self, count: int) -> list[str]:
        """Deals new clients out: one follower, the other, the leader, and round again."""
        return list(itertools.islice(itertools.cycle(self.servers), count))

    @functools.cached_property
    def one_on_each_server(self) -> list[str]:
        return self.targets(len(self.servers))

    def line(self, length: int, name: str = "line") -> str:
        """A lock with this many contenders, once they are all in its queue."""
        lock = self.lock(f"{name}-{length}", session_timeout=LINE_TIMEOUT)
        self.ask("line", lock, *self.targets(length))
        self.wait_for(lock, length)
        return lock

    def wait_for(self, lock: str, length: int) -> None:
        wait_until(lambda: self.length(lock) >= length, f"{length} contenders of {self.name}", LONGEST_COMMAND, 0.1)

    @functools.cached_property
    def onlooker(self) -> KazooClient:
        return self.lab.onlooker()

    def length(self, lock: str) -> int:
        found = self.onlooker.exists(self.directory(lock))
        return int(found.numChildren) if found else 0

    def warm_up(self) -> None:
        """Many callers at once, since one alone would spend the time waiting for the disk."""
        lock, millis = self.lock("warm"), self.lab.size(int(self.warm_up_seconds * 1000 / len(self.servers)), 50)
        for target in self.one_on_each_server:
            self.ask("cycle", lock, target, CALLERS, millis, "own")

    def warm_up_handover(self) -> None:
        self.warm_up()
        self.ask("handover", self.line(6, "warm"), self.lab.size(self.warm_up_handovers, 6), 0)


class Zklock(Worker):
    # For the servers' sake: they must compile the paths of the requests that only zklock sends.
    warm_up_seconds, warm_up_handovers = 3.0, 500
    takeover = False

    def __init__(self, lab: Lab, name: str = "zklock") -> None:
        super().__init__(lab, name, [program("zklock-bench"), "socket"])
        self.sidecars: list[Sidecar] = []

    def lock(self, name: str, **options: object) -> str:
        self.lab.define(self.unique(name), **options)
        return self.unique(name)

    def directory(self, lock: str) -> str:
        return f"/zklock/default/{lock}/queue"

    def targets(self, count: int) -> list[str]:
        each = [
            {"name": f"pod-{number}", "servers": server, "takeover": self.takeover}
            for number, server in enumerate(super().targets(count))
        ]
        sidecars = self.lab.sidecars(each)
        self.sidecars += sidecars
        self.pids += [sidecar.process.pid for sidecar in sidecars]
        return [str(sidecar.socket) for sidecar in sidecars]


class ZklockWithTakeover(Zklock):
    """Each holder keeps a renewal node, as a wrapped one does."""

    warm_up_seconds = Worker.warm_up_seconds
    takeover = True

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab, "zklock with takeover")


class ZklockByAddress(Zklock):
    """Shows what it costs that TLS to a name passes through a tunnel inside the sidecar."""

    warm_up_seconds, warm_up_handovers = Worker.warm_up_seconds, Worker.warm_up_handovers

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab, "zklock by address")
        self.servers = by_address(self.servers)


class Floor(Worker):
    def __init__(self, lab: Lab) -> None:
        super().__init__(lab, "floor", [program("zklock-bench"), "floor"])
        # With a name it would go through zklock's tunnel, which is no part of the least that a lock costs.
        self.servers = by_address(self.servers)


class Curator(Worker):
    """With the JVM's own defaults, unlike the tests' peer."""

    warm_up_seconds, warm_up_handovers = 7.0, 1500

    def __init__(self, lab: Lab, name: str = "Curator") -> None:
        classpath = f"{jars('curator-bench')}:{jars('curator')}/*"
        super().__init__(
            lab, name, ["java", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", classpath, "Bench"]
        )


class Kazoo(Worker):
    def __init__(self, lab: Lab) -> None:
        super().__init__(lab, "Kazoo", [sys.executable, Path(__file__).with_name("kazoo_worker.py")])


class Etcd(Worker):
    # A handover with no pause before it can take 100 ms: see ETCD_WATCH_SECONDS in rows/handover.py.
    warm_up_handovers = 6

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab, "etcd", [CACHE / "bin" / "bench-etcd"])
        members = lab.start_etcd()
        self.servers, self.server_pids = members.targets, members.pids

    def length(self, lock: str) -> int:
        return self.ask("length", lock, self.servers[-1])[0]


def by_address(servers: list[str]) -> list[str]:
    return [server.replace(NAME, "127.0.0.1") for server in servers]


def everyone(lab: Lab) -> list[Worker]:
    """Curator is first, so that its long warm-up also warms the servers for the rest."""
    return [Curator(lab), Zklock(lab), Etcd(lab), Kazoo(lab), Floor(lab)]
