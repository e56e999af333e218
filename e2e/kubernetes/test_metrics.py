"""The programs export what the alert rules and the dashboard use, on the ports that the PodMonitors name."""

import urllib.request

from harness import wait_until
from harness.monitoring import metrics_used, not_exported
from kubernetes import cluster
from kubernetes.manifests import lock, workload


def scrape(pod, port_name):
    containers = pod["spec"].get("initContainers", []) + pod["spec"]["containers"]
    (port,) = [port for each in containers for port in each.get("ports", []) if port.get("name") == port_name]
    url = f"http://{pod['status']['podIP']}:{port['containerPort']}/metrics"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return cluster.on_node(lambda: direct.open(url, timeout=30).read().decode())


def test_the_operator_and_the_sidecars_report_a_handover(ns, system):
    ns.apply(lock(), workload("Deployment", "web", replicas=2))
    holder, waiter = ns.line("job", 2)
    ns.kubectl("zklock", "step-down", "job")
    assert ns.line("job", 2) == [waiter, holder]

    def of_operator():
        pods = system.pods("app.kubernetes.io/component=operator")
        lines = "".join(scrape(pod, "metrics") for pod in pods).splitlines()
        return "\n".join(line for line in lines if f'lock_namespace="{ns.name}"' in line)

    labels = f'{{lock_namespace="{ns.name}",lock="job"}}'
    for sample in (f"holders{labels} 1", f"waiters{labels} 1", f"handovers_total{labels} 2"):
        wait_until(lambda sample=sample: f"zklock_lock_{sample}" in of_operator().splitlines(), sample)
    assert metrics_used(of_operator=True)["zklock_lock_holders"] == {"lock_namespace", "lock"}
    assert not_exported(metrics_used(of_operator=True), of_operator()) == []
    assert not_exported(metrics_used(of_operator=False), scrape(ns.get("pods", holder), "zklock")) == []
