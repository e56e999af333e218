"""The operator with thousands of locks."""

import base64
import re
import tempfile
import time
from collections import defaultdict
from datetime import datetime
from functools import partial
from pathlib import Path

from bench import usage
from bench.api import Api
from bench.lab import Lab
from bench.results import Figures, Series, single
from harness import in_background, wait_until
from harness.http import Json
from kubernetes import cluster, manifests
from kubernetes.namespace import ROLE, SLOW, Namespace

OPERATOR = "app.kubernetes.io/component=operator"
WRITES = ["create", "update", "patch", "delete", "deletecollection"]


def fresh_leader(api: Api) -> int:
    """Replaces the operator's pods, so that no memory is left from before, and returns the new leader's process."""
    system = Namespace(cluster.SYSTEM)
    old = {pod["metadata"]["name"] for pod in system.pods(OPERATOR)}
    api.call("DELETE", f"{cluster.collection(system.name, 'pods')}?labelSelector={OPERATOR}")
    wait_until(lambda: old.isdisjoint(pod["metadata"]["name"] for pod in system.all("pods")), timeout=SLOW, interval=1)
    new = system.wait_ready(len(old), OPERATOR)

    def leader() -> str | None:
        holder = system.get("leases", "zklock")["spec"].get("holderIdentity") or ""
        return next((name for name in new if holder.startswith(name)), None)

    return usage.operator_process(wait_until(leader, "a new leader", SLOW, interval=0.3))


def take_over(ns: Namespace, count: int) -> Figures:
    """The standby, which has never led, finds all the locks at once. Nothing but the operator limits this."""
    system = Namespace(cluster.SYSTEM)
    old = system.get("leases", "zklock")["spec"]["holderIdentity"]
    (standby,) = (pod for pod in system.pods(OPERATOR) if pod["metadata"]["name"] != old)
    pid = usage.operator_process(standby["metadata"]["name"])
    cpu = usage.cpu_seconds(pid)
    ready = re.compile(rf'^zklock_lock_ready\{{lock_namespace="{ns.name}".* 1$', re.MULTILINE)

    def has_all() -> bool:
        return len(ready.findall(cluster.scrape(standby, "metrics"))) == count

    # Or the deleted leader's replacement could start, and take the Lease, between two of the standby's looks at it.
    cluster.kubectl("cordon", "node")
    try:
        system.kubectl("delete", "pod", old, "--wait=false")
        # A scrape costs the operator time and memory by the lock, so both counts get about as many.
        wait_until(has_all, f"the standby to have read {count} locks", 300, interval=count / 10_000)
        done = time.time()
    finally:
        cluster.kubectl("uncordon", "node")
    began = datetime.fromisoformat(system.get("leases", "zklock")["spec"]["acquireTime"])
    return {
        "to take over": single("s", done - began.timestamp()),
        "operator's CPU for that": single("s", usage.cpu_seconds(pid) - cpu),
        "peak resident after taking over": single("bytes", usage.memory(pid, "VmHWM")),
    }


def make_locks(api: Api, ns: Namespace, count: int, **spec: object) -> float:
    """The time from the first create until all are Ready."""
    wait = partial(api.wait_for, ns.name, "distributedlocks", test=lambda lock: cluster.is_true(lock, "Ready"))
    # A namespace's first lock waits for its identity. That fixed cost would flatter the ratio of two counts.
    api.create(ns.name, "distributedlocks", [manifests.lock("first", **spec)])
    wait(1)
    ns.kubectl("delete", "distributedlock", "first")
    ready = in_background(wait, count)
    began = time.monotonic()
    api.create(ns.name, "distributedlocks", [manifests.lock(f"lock-{number}", **spec) for number in range(count)])
    ready.result()
    return time.monotonic() - began


def flow(name: str, precedence: int, group: str, resource: str) -> Json:
    """Has the API server count the operator's writes of one kind apart, at the priority that they had anyway."""
    rule = {"verbs": WRITES, "apiGroups": [group], "resources": [resource], "namespaces": ["*"], "clusterScope": True}
    account = {"kind": "ServiceAccount", "serviceAccount": {"namespace": cluster.SYSTEM, "name": "*"}}
    return {
        "apiVersion": "flowcontrol.apiserver.k8s.io/v1",
        "kind": "FlowSchema",
        "metadata": {"name": name},
        "spec": {
            "matchingPrecedence": precedence,
            "priorityLevelConfiguration": {"name": "workload-low"},
            "rules": [{"subjects": [account], "resourceRules": [rule]}],
        },
    }


def writes() -> dict[str, float]:
    counter = r'^apiserver_flowcontrol_dispatched_requests_total\{flow_schema="(bench-\w+)".*\} (\S+)'
    return {name: float(count) for name, count in re.findall(counter, cluster.read("/metrics") or "", re.MULTILINE)}


def contend(lab: Lab, api: Api, ns: Namespace, locks: int) -> None:
    """Gives each lock three contenders, although one node cannot run so many pods.

    Each is a Pod that the webhook has injected and a scheduling gate holds back, and a real sidecar that runs outside
    it with its name, its UID and its namespace's identity. The operator treats that as it does a running pod.
    """
    gated = [manifests.template(f"lock-{n // 3}", schedulingGates=[{"name": "bench/held"}]) for n in range(3 * locks)]
    pods = api.create(ns.name, "pods", [manifests.pod(f"pod-{n}", template) for n, template in enumerate(gated)])
    credentials = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
    identity = ns.get("secrets", "zklock-identity")["data"]
    # These sidecars have no cluster DNS, and the servers' certificate has no addresses.
    assert "ca.crt" not in identity, "this row needs plain text: install with --set zookeeper.bundled.tls=off"
    (credentials / "digest").write_bytes(base64.b64decode(identity["digest"]))

    def flags(pod: Json) -> Json:
        return {"name": pod["name"], "uid": pod["uid"], "lock": pod["labels"]["zklock.dev/lock"]}

    def is_full(lock: Json) -> bool:
        return [lock.get("status", {}).get(count) for count in ("holding", "waiting")] == [1, 2]

    lab.sidecars([{**flags(pod["metadata"]), "namespace": ns.name, "credentials": credentials} for pod in pods])
    api.wait_for(ns.name, "distributedlocks", locks, is_full)
    api.wait_for(ns.name, "pods", locks, lambda pod: pod["metadata"].get("labels", {}).get(ROLE) == "holder")


def remove(api: Api, ns: Namespace) -> None:
    """Waits, unlike deleting the namespace, so that the next measurement does not pay for it."""
    for plural in ("distributedlocks", "pods", "events"):
        while api.call("GET", f"{cluster.collection(ns.name, plural)}?limit=1")["items"]:
            api.call("DELETE", f"{cluster.collection(ns.name, plural)}?limit=500")


def steady(lab: Lab) -> Figures:
    """The operator's memory, CPU and writes with 1,000 locks and 3,000 contenders"""
    api, locks, window = Api(), lab.size(1000, 10), lab.size(6, 3)
    ns = lab.cleanup.enter_context(Namespace())
    ns.apply(flow("bench-lease", 8000, "coordination.k8s.io", "leases"), flow("bench-other", 8001, "*", "*"))
    lab.cleanup.callback(cluster.kubectl, "delete", "flowschemas", "bench-lease", "bench-other")
    lab.cleanup.callback(remove, api, ns)
    leader = fresh_leader(api)
    make_locks(api, ns, locks, sessionTimeout="40s")
    contend(lab, api, ns, locks)
    # Events and standbys' labels trail the statuses. The wait is fixed, so that writes without end would be counted.
    time.sleep(5)

    figures: Figures = {"writes while setting up": single("", writes()["bench-other"])}
    counts: Figures = defaultdict(lambda: Series(""))
    cores, resident = Series("cores"), Series("bytes")
    for _ in range(lab.size(3, 1)):
        before, cpu = writes(), usage.cpu_seconds(leader)
        time.sleep(window)
        cores.rounds.append([(usage.cpu_seconds(leader) - cpu) / window])
        resident.rounds.append([usage.memory(leader)])
        after = writes()
        for name, label in (("bench-other", "writes"), ("bench-lease", "renewals of its own Lease")):
            counts[f"{label} in {window} s"].rounds.append([after[name] - before[name]])
    peak = single("bytes", usage.memory(leader, "VmHWM"))
    return {"resident": resident, "peak resident": peak, "CPU": cores, **counts, **figures}


def locks(lab: Lab) -> Figures:
    """The operator's time to all Ready, and its memory, with 10,000 locks and with 1,000"""
    api, few = Api(), lab.size(1000, 10)
    figures: Figures = {}
    for count in (few, few, 10 * few):
        ns = lab.cleanup.enter_context(Namespace())
        leader = fresh_leader(api)
        cpu = usage.cpu_seconds(leader)
        measured = {
            "to all Ready": single("s", make_locks(api, ns, count)),
            "operator's CPU meanwhile": single("s", usage.cpu_seconds(leader) - cpu),
            "peak resident": single("bytes", usage.memory(leader, "VmHWM")),
            **take_over(ns, count),
        }
        for name, series in measured.items():
            figures.setdefault(f"{name}, {count} locks", Series(series.unit)).rounds.extend(series.rounds)
        if count == few:
            remove(api, ns)
    return figures
