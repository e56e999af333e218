"""The tests' own Go programs."""

import fcntl
import functools
import os
import subprocess
from pathlib import Path

from harness.paths import CACHE, REPO


@functools.cache
def build(folder: str) -> Path:
    """Builds the program in this folder of the repository. It is static, so that it also runs in a pod."""
    path = CACHE / "bin" / Path(folder).name
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        command = ["go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", str(path), "."]
        subprocess.run(command, cwd=REPO / folder, env={**os.environ, "CGO_ENABLED": "0"}, check=True)
    return path
