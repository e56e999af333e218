"""The four subjects of the local rows. Each times itself in a process of its own, so Python's cost is in no figure.

A worker reads a command a line, with tabs between the fields, and answers each with a line of whole numbers.
A TARGET is a sidecar's socket for zklock, and the server's address for the rest.

    line LOCK TARGET...                    line up a contender, with its own session, for each target
    crowd LOCK TARGET...                   the same behind another worker's line, never to be granted (Curator only)
    handover LOCK COUNT PAUSE_MS           nanoseconds from calling release until the successor's acquire returns;
                                           only then does the old holder rejoin, and it has the pause to do so
    acquire LOCK TARGET COUNT              nanoseconds for each acquire of a free lock
    cycle LOCK TARGET CALLERS MS own|fresh acquire and release keys on one session: how many, and in what nanoseconds
    get TARGET ROUTE COUNT PAUSE_MS        nanoseconds for each GET (zklock only)
"""

import sys
from pathlib import Path

from bench.lab import Lab
from harness import Process, in_background, program, wait_until
from harness.paths import jars
from harness.process import Argv

LONGEST_COMMAND = 300
# That of every session in a line: the longest that the chart's ensemble grants, and less than Curator's default.
LINE_TIMEOUT = "40s"


class Worker:
    def __init__(self, lab: Lab, name: str, argv: Argv) -> None:
        self.lab = lab
        self.name = name
        self.process = lab.cleanup.enter_context(Process(argv, lab.logs / f"{name}.log", piped=True))
        self.pids = [self.process.pid]

    def ask(self, *words: object) -> list[int]:
        commands, answers = self.process.popen.stdin, self.process.popen.stdout
        assert commands and answers
        commands.write("\t".join(map(str, words)).encode() + b"\n")
        commands.flush()
        answer = in_background(answers.readline).result(LONGEST_COMMAND)
        assert answer, f"{self.name} exited:\n{self.process.output()[-2000:]}"
        return [int(number) for number in answer.split()]

    def seconds(self, *words: object) -> list[float]:
        return [nanoseconds / 1e9 for nanoseconds in self.ask(*words)]

    def lock(self, name: str, **options: object) -> str:
        """Makes a lock ready, and returns what commands call it."""
        return f"/bench/{self.name}/{name}"

    def directory(self, lock: str) -> str:
        return lock

    def targets(self, count: int) -> list[str]:
        return [self.lab.servers] * count

    def line(self, name: str, length: int, timeout: str = LINE_TIMEOUT) -> str:
        """A lock with this many contenders, once they all have their nodes."""
        lock = self.lock(f"{name}-{length}", session_timeout=timeout)
        self.ask("line", lock, *self.targets(length))
        self.wait_for(lock, length)
        return lock

    def wait_for(self, lock: str, length: int) -> None:
        client = self.lab.server.kazoo()
        try:
            wait_until(
                lambda: client.exists(self.directory(lock)).numChildren == length,
                f"{length} contenders of {self.name}",
                LONGEST_COMMAND,
            )
        finally:
            client.stop()


class Zklock(Worker):
    def __init__(self, lab: Lab) -> None:
        super().__init__(lab, "zklock", [program("zklock-bench"), "socket"])

    def lock(self, name: str, **options: object) -> str:
        self.lab.define(name, **options)
        return name

    def directory(self, lock: str) -> str:
        return f"/zklock/default/{lock}/queue"

    def targets(self, count: int) -> list[str]:
        sidecars = self.lab.sidecars([{"name": f"pod-{number}"} for number in range(count)])
        self.pids += [sidecar.process.pid for sidecar in sidecars]
        return [str(sidecar.socket) for sidecar in sidecars]


def curator(lab: Lab, name: str = "Curator") -> Worker:
    """With the JVM's own defaults, unlike the tests' peer."""
    classpath = f"{jars('curator-bench')}:{jars('curator')}/*"
    return Worker(lab, name, ["java", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", classpath, "Bench"])


def kazoo(lab: Lab) -> Worker:
    return Worker(lab, "Kazoo", [sys.executable, Path(__file__).with_name("kazoo_worker.py")])


def floor(lab: Lab) -> Worker:
    return Worker(lab, "floor", [program("zklock-bench"), "floor"])


def everyone(lab: Lab) -> list[Worker]:
    return [Zklock(lab), curator(lab), kazoo(lab), floor(lab)]
