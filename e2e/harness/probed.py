"""The program that probes and hooks ask in tests. e2e/cluster/tools/probed/main.go says how it answers."""

import json
from pathlib import Path

from harness import go
from harness.http import Json

# How far each of its ports lies from the first.
HTTP, HTTPS, GRPC, TCP_READY, TCP_LIVE, HTTPS_WITHOUT_HTTP2 = range(6)


def program() -> Path:
    return go.build("e2e/cluster/tools/probed")


class Folder:
    """Where the program reads its switches and writes its logs."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def switch(self, name: str, setting: str = "") -> None:
        staged = self.path / "staged"
        staged.write_text(setting)
        staged.replace(self.path / f"{name}.switch")

    def questions(self, log: str, switch: str | None = None, setting: str | None = None) -> list[Json]:
        path = self.path / f"{log}.jsonl"
        logged = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
        return [each for each in logged if switch in (None, each["switch"]) and setting in (None, each["setting"])]
