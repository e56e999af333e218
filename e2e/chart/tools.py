"""Helm and kubectl from the cache, with no cluster to reach."""

import functools
import os
import subprocess

from harness.paths import CACHE, REPO

CHART = REPO / "charts" / "zklock"


def _run(tool: str, *arguments: object, stdin: str = "", check: bool = True) -> subprocess.CompletedProcess[str]:
    program = CACHE / "bin" / tool
    assert program.is_file(), f"{program} is missing: run `e2e/cluster/setup tools`"
    argv = [str(word) for word in (program, *arguments)]
    done = subprocess.run(
        argv, input=stdin, env=os.environ | {"KUBECONFIG": os.devnull}, capture_output=True, text=True
    )
    assert not check or done.returncode == 0, f"{argv} exited {done.returncode}:\n{done.stdout}{done.stderr}"
    return done


helm = functools.partial(_run, "helm")
kubectl = functools.partial(_run, "kubectl")
