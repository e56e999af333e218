"""`make demo` where pods cannot run, which is `make demo-local`."""

import re
import subprocess

from harness import REPO, program


def test_without_root_make_demo_says_why_and_shows_the_failover_locally(monkeypatch):
    monkeypatch.setenv("ZKLOCK_BIN", str(program().parent))
    # In a user namespace of its own it is not root, and still owns the caller's files.
    as_user = ["unshare", "--map-user=1000", "--map-group=1000"]
    done = subprocess.run([*as_user, "make", "demo"], cwd=REPO, capture_output=True, text=True, check=False)

    assert done.returncode == 0, done.stdout + done.stderr
    assert "Pods cannot run here: the cluster needs root" in done.stderr
    tokens = {name: int(token) for name, token in re.findall(r"(\w+) works, with token (\d+)", done.stdout)}
    assert tokens["alpha"] < tokens["beta"] < tokens["gamma"]
