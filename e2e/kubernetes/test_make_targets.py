"""`make cluster`, `make cluster-down` and `make demo`, each on a cluster of its own."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from harness import REPO
from harness.paths import CACHE

# Starting a cluster would take the cores from the tests with short leases.
pytestmark = [pytest.mark.disruptive, pytest.mark.timeout(900)]


def bash(script, **variables):
    """Returns only once nothing holds the script's output open."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("KUBE", "MAKE"))}
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script, "bash", REPO],
        env={**environment, **variables},
        cwd="/",
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def host():
    """What a cluster would change if it were not sealed."""
    return bash("""
        sysctl vm.overcommit_memory kernel.panic kernel.keys.root_maxkeys net.ipv4.ip_forward
        ip -brief link; nft list tables; findmnt --list --output TARGET
        ls -d /var/lib/{kubelet,containerd,cni} /var/log/pods /{opt,usr/libexec}/* 2>&- || true
    """).stdout


@pytest.mark.slow
def test_make_cluster_ends_with_a_line_to_eval_and_make_cluster_down_leaves_nothing(tmp_path):
    state = tmp_path / "cluster"
    before = host()
    try:
        output = bash(
            """
            eval "$(make -C "$1" cluster 2>&1 | tail -n 1)"
            helm list --all-namespaces --short
            kubectl apply --filename "$1/examples/job.yaml" >/dev/null
            kubectl zklock status report
            """,
            ZKLOCK_CLUSTER=str(state),
        ).stdout
        own = [state, Path("/proc", (state / "pid").read_text().strip()), *(state / "cgroups").read_text().splitlines()]
        assert all(map(os.path.exists, own))
    finally:
        bash('make -C "$1" cluster-down', ZKLOCK_CLUSTER=str(state))
    assert output.startswith("zklock\n") and "report" in output
    assert [path for path in own if os.path.exists(path)] == []
    assert host() == before


def test_make_cluster_down_leaves_alone_a_folder_that_is_not_a_clusters(tmp_path):
    (tmp_path / "precious").touch()
    assert "is not a cluster's folder" in bash('! make -C "$1" cluster-down', ZKLOCK_CLUSTER=str(tmp_path)).stderr
    assert (tmp_path / "precious").exists()


@pytest.mark.slow
def test_make_demo_shows_a_failover_on_kubernetes_and_leaves_nothing():
    done = bash('make -C "$1" demo')
    output = done.stdout
    moved = re.search(r"moved from (scheduler-\S+) to (scheduler-\S+), and the token rose from (\d+) to (\d+)", output)
    assert moved, output
    assert moved[1] != moved[2] and int(moved[3]) < int(moved[4])
    finished, started = (
        re.search(rf"(\S+Z) {text}", output)[1] for text in ("finished", f"working, with token {moved[4]}")
    )
    assert finished < started
    assert not Path(re.search(r"Starting Kubernetes in (.*)", done.stderr)[1]).exists()


@pytest.mark.slow
def test_make_demo_falls_back_with_the_last_words_of_a_daemon_that_cannot_start(tmp_path):
    programs = Path(bash('"$1/e2e/cluster/kubernetes"').stdout.strip())
    own_programs = tmp_path / programs.relative_to(CACHE)
    own_programs.mkdir(parents=True)
    (own_programs / "kubelet").write_text("#!/bin/sh\necho 'the memory controller is missing' >&2\nexit 1\n")
    (own_programs / "kubelet").chmod(0o755)
    # The rest of this cache is the real one.
    for folder in (CACHE, CACHE / "kubernetes", programs):
        for entry in folder.iterdir():
            if not (own := tmp_path / entry.relative_to(CACHE)).exists():
                own.symlink_to(entry)

    done = bash('make -C "$1" demo', ZKLOCK_CACHE=str(tmp_path))
    reason = "the cluster did not start: kubelet ended: the memory controller is missing"
    assert f"Pods cannot run here: {reason}. Running 'make demo-local' instead." in done.stderr
    assert "each token was higher than the last" in done.stdout
    assert not Path(re.search(r"Starting Kubernetes in (.*)", done.stderr)[1]).exists()
