"""A holder on the node of the operator's leader, a waiter on the first node, and a Service that follows the lock."""

from harness import wait_until
from kubernetes import admission, manifests, mirrors
from kubernetes.journal import Journal
from kubernetes.namespace import ROLE, Namespace

_SERVE = "hostname >/tmp/index.html && httpd -p 8080 -h /tmp; work command"
_SERVICE = {
    "apiVersion": "v1",
    "kind": "Service",
    "metadata": {"name": "job"},
    "spec": {"selector": {ROLE: "holder"}, "ports": [{"port": 80, "targetPort": 8080}]},
}


def _replicas(system: Namespace) -> tuple[str, dict[str, str]]:
    """The operator's leader, and the node of each replica."""
    nodes = admission.replicas_on_the_further_nodes(system)
    return wait_until(lambda: leader if (leader := mirrors.leader(system)) in nodes else None, interval=0.2), nodes


class Scene:
    """The pods are named `doomed` and `heir`, and the lock and the Service `job`."""

    def __init__(self, ns: Namespace, system: Namespace, node: str | None = None) -> None:
        """With `node`, which is not the first, the operator's leader is moved there."""
        self.leader, nodes = _replicas(system)
        while node and nodes[self.leader] != node:
            system.delete_pods(self.leader)
            self.leader, nodes = _replicas(system)
        self.node = nodes.pop(self.leader)
        (self.standby,) = nodes
        self.journal = Journal(ns)
        ns.apply(manifests.lock(), _SERVICE, manifests.pod("doomed", self.journal.template(_SERVE, nodeName=self.node)))
        self.first = self.journal.wait("command")
        ns.apply(manifests.pod("heir", self.journal.template(_SERVE, nodeName="node")))
        ns.wait_queue("job", "doomed", "heir")
        ns.wait_ready(2)
