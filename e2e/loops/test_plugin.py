"""`kubectl zklock` follows kubectl's habits, and the chart's roles are enough for it."""

import json

import yaml

from harness import Process, wait_until
from harness.api import is_true
from kubernetes.manifests import lock


def ready_lock(ns, name="job"):
    ns.apply(lock(name))
    wait_until(lambda: is_true(ns.lock(name), "Ready"))


def test_it_takes_kubectls_namespaces_contexts_and_formats(ns, other_ns, tmp_path):
    ready_lock(ns)
    assert "No locks found" in other_ns.kubectl("zklock", "status").stderr
    ready_lock(other_ns, "other")

    def found(*flags):
        items = json.loads(ns.api.kubectl("zklock", "status", "-o", "json", *flags).stdout)["items"]
        return {(item["metadata"]["namespace"], item["metadata"]["name"]) for item in items}

    assert found("-n", ns.name) == {(ns.name, "job")}
    assert found("-A") >= {(ns.name, "job"), (other_ns.name, "other")}
    one = yaml.safe_load(ns.kubectl("zklock", "status", "dlock/job", "-o", "yaml").stdout)
    assert (one["kind"], one["status"]["waiting"]) == ("DistributedLock", 0)

    config = yaml.safe_load((ns.api.folder / "kubeconfig").read_text())
    there = {**config["contexts"][0]["context"], "namespace": other_ns.name}
    config["contexts"].append({"name": "there", "context": there})
    (tmp_path / "config").write_text(yaml.safe_dump(config))
    assert found("--kubeconfig", tmp_path / "config", "--context", "there") == {(other_ns.name, "other")}

    for flags, cause in [(["--context=nowhere"], "nowhere"), (["missing"], '"missing" not found')]:
        done = ns.kubectl("zklock", "status", *flags, check=False)
        assert done.returncode == 1
        assert cause in done.stderr


def test_a_watch_shows_each_change(ns, tmp_path):
    ready_lock(ns)
    with Process(["kubectl", "zklock", "status", "-n", ns.name, "-w"], tmp_path / "log", ns.api.environment()) as watch:
        wait_until(lambda: "NoContenders" in watch.output())
        ns.kubectl("zklock", "suspend", "job", "--wait=false")
        wait_until(lambda: "(Suspended)" in watch.output())
        ns.kubectl("delete", "dlock", "job")
        wait_until(lambda: "was deleted" in watch.output())
