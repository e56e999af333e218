"""`kubectl zklock` follows kubectl's habits, and the chart's roles are enough for it."""

import re

from harness import wait_until
from kubernetes import cluster
from kubernetes.cluster import is_true
from kubernetes.manifests import lock, workload


def ready_lock(ns, name="job"):
    ns.apply(lock(name))
    wait_until(lambda: is_true(ns.lock(name), "Ready"))


def test_status_shows_the_holder_its_token_and_tenure_and_the_queue_and_names_complete(ns, tmp_path):
    ready_lock(ns)
    assert re.search(r"Holder: +nobody: .+ \(NoContenders\)", ns.kubectl("zklock", "status").stdout)

    ns.apply(workload("Deployment", "web"))
    holder, *waiters = ns.queue("job", 3)
    rows = [row.split() for row in ns.kubectl("zklock", "status", "job").stdout.splitlines()[-3:]]
    assert [row[:2] for row in rows] == [["holder", holder], ["1", waiters[0]], ["2", waiters[1]]]
    assert rows[0][2] == ns.token(holder, "job")
    assert re.fullmatch(r"(\d+m)?\d+s", rows[0][3])

    (tmp_path / "kubectl_complete-zklock").symlink_to(cluster.run("which", "kubectl-zklock").stdout.strip())

    def offered(*words):
        path = f"PATH={tmp_path}:{cluster.environment()['PATH']}"
        lines = cluster.run("env", path, "kubectl", "__complete", "zklock", *words).stdout.splitlines()
        return [line for line in lines if not line.startswith(":")]

    assert offered("tr") == ["transfer"]
    assert offered("-n", ns.name, "status", "") == ["job"]
    assert offered("transfer", "job", "-n", ns.name, "") == waiters
    assert "step-down" in cluster.kubectl("zklock", "completion", "bash").stdout


def test_the_view_role_can_only_look_and_the_edit_role_can_move_the_lock(ns):
    ns.apply(lock(), workload("Deployment", "web", replicas=2))
    for user, role in [("viewer", "zklock-view"), ("editor", "zklock-edit"), ("developer", "edit")]:
        ns.kubectl("create", "rolebinding", user, "--clusterrole", role, "--user", user)
    holder, waiter = ns.queue("job", 2)

    def attempt(user, *words):
        return ns.kubectl("zklock", *words, "--as", user, check=False)

    assert "view role" in attempt("stranger", "status").stderr
    assert holder in attempt("viewer", "status", "job").stdout
    assert "forbidden" in attempt("viewer", "step-down", "job").stderr
    assert f"released by {holder}" in attempt("editor", "transfer", "job", waiter).stdout
    assert ns.wait_holder(other_than=holder) == waiter
    assert attempt("developer", "suspend", "job").returncode == 0
