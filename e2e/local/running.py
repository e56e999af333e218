"""`zklock run` around a shell script that leaves a journal."""

import contextlib
import os
import signal
from pathlib import Path
from typing import NamedTuple

from harness import Sidecar, Site, program, wait_until
from harness.process import Argv

# /proc/uptime is the boot clock, cut to hundredths of a second.
PRELUDE = """
note() { read -r now _ </proc/uptime; echo "$ZKLOCK_TOKEN $now $1" >>"$JOURNAL"; }
work() { while :; do note "$1"; sleep 0.05; done; }
"""

# Nothing here ends on TERM. There is a grandchild, and an orphan in a session of its own.
STUBBORN = """
trap '' TERM
( (work grandchild) & wait ) &
( setsid sh -c "$PRELUDE work daemon" & )
trap 'note TERM' TERM
work command
"""


class Note(NamedTuple):
    token: int
    time: float
    text: str


class Run:
    """Started at once. The script may call `note TEXT`, and `work TEXT` to keep noting it."""

    def __init__(self, site: Site, socket: Path | Sidecar, script: str, *flags: str, prefix: Argv = ()) -> None:
        self.journal = site.directory / f"journal-{os.urandom(4).hex()}"
        self.journal.touch()
        self.journal.chmod(0o666)
        path = socket.socket if isinstance(socket, Sidecar) else socket
        env = {"ZKLOCK_SOCKET": str(path), "JOURNAL": str(self.journal), "PRELUDE": PRELUDE}
        site.cleanup.callback(self.end)
        self.process = site.spawn([*prefix, program(), "run", *flags, "--", "sh", "-c", PRELUDE + script], env)

    def notes(self, text: str | None = None) -> list[Note]:
        lines = [line.split(" ", 2) for line in self.journal.read_text().split("\n")[:-1]]
        return [Note(int(token), float(time), said) for token, time, said in lines if text in (None, said)]

    def noted(self, *texts: str) -> Note:
        """Waits for each of these notes, and returns the first that has the last text."""
        return [wait_until(lambda text=text: self.notes(text), f"the note {text}")[0] for text in texts][-1]

    def said(self, text: str) -> None:
        wait_until(lambda: text in self.process.output(), f"zklock run to say {text}")

    def processes(self) -> dict[int, list[bytes]]:
        """The command line of each living process that this run started, known by the journal in its environment."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if f"JOURNAL={self.journal}\0".encode() in (entry / "environ").read_bytes():
                    found[int(entry.name)] = (entry / "cmdline").read_bytes().split(b"\0")
        return found

    def supervisors(self) -> set[int]:
        return {pid for pid, argv in self.processes().items() if argv[1:2] == [b"run"]}

    def tree(self) -> set[int]:
        return {pid for pid, argv in self.processes().items() if argv[0] in (b"sh", b"sleep")}

    def guard(self) -> int:
        (guard,) = self.supervisors() - {self.process.pid}
        return guard

    def end(self) -> None:
        def kill_all() -> bool:
            for pid in (left := self.processes()):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            return not left

        wait_until(kill_all)


def stubborn(site: Site, sidecar: Sidecar, *flags: str, prefix: Argv = ()) -> Run:
    run = Run(site, sidecar, STUBBORN, *flags, prefix=prefix)
    run.noted("grandchild", "daemon", "command")
    return run
