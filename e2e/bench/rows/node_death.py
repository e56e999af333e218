"""A node dies silently, with wrapped holders, the operator's leader and a server of the bundled ensemble on it."""

import contextlib
import random
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future

from bench.groups import SETTLING_SECONDS, Group, Stage
from bench.lab import Lab
from bench.results import Figures, Series
from bench.vanishing import Vanishing
from harness import in_background, wait_until
from kubernetes import admission, cluster
from kubernetes.ensemble import SERVERS, Ensemble
from kubernetes.namespace import SLOW, Namespace
from kubernetes.node_death import Scene

# What the node's server is.
ROLES = ("follower", "leader")
# The first death of each role is watched for longer than Kubernetes takes to notice a dead node by itself.
FIRST_WATCH_SECONDS, WATCH_SECONDS = 60, 20
ADMISSIONS_A_SECOND = 2


def time_of(condition: Callable[[], object]) -> float:
    wait_until(condition, timeout=SLOW)
    return time.time()


def is_heirs(address: str) -> bool:
    """Only the heir can take a connection. `Namespace.fetch` would load the API server, and wait long for the dead."""
    with contextlib.suppress(OSError), socket.create_connection((address, 80), timeout=0.1):
        return True
    return False


def refusal(ns: Namespace) -> tuple[float, float] | None:
    """When a pod was submitted and when it was refused, if it was."""
    submitted = time.time()
    return None if admission.is_admitted(ns, "20s") else (submitted, time.time())


def node_with(role: str, ensemble: Ensemble) -> str:
    """A node whose only server has this role. The first node has the control plane, and must stay."""
    while True:
        ensemble.wait_whole()
        nodes = {ensemble.system.node_of(server): server for server in SERVERS}
        assert len(nodes) == len(SERVERS), f"the servers share nodes: {nodes}"
        leader = ensemble.leader()
        for node in cluster.nodes()[1:]:
            if (nodes[node] == leader) == (role == "leader"):
                return node
        ensemble.replace(leader)


def line_up(groups: list[Group], node: str) -> None:
    """Each group gets a holder on this node, and a standby on the first."""
    for place in (node, "node"):
        for group in groups:
            group.add(1, nodeName=place)
            # Holders that started together would renew together.
            time.sleep(random.uniform(0, 0.4))
        for group in groups:
            group.wait_full()


def one_death(ns: Namespace, groups: list[Group], role: str, watched: float) -> dict[str, list[float]]:
    system = Namespace(cluster.SYSTEM)
    ensemble = Ensemble(system)
    scene = Scene(ns, system, node_with(role, ensemble))
    line_up(groups, scene.node)
    wait_until(lambda: ns.fetch("job") == "doomed", timeout=SLOW)
    address = ns.get("services", "job")["spec"]["clusterIP"]
    # Out of step with anyone's polling and heartbeats.
    time.sleep(SETTLING_SECONDS + random.uniform(0, 2))
    holders = [Vanishing(group) for group in groups]
    assert (system.node_of(ensemble.leader()) == scene.node) == (role == "leader"), "ZooKeeper's leader changed"
    with cluster.isolated(scene.node):
        died = time.time()
        traffic = in_background(cluster.on_node, time_of, lambda: is_heirs(address))
        attempts: list[Future[tuple[float, float] | None]] = []
        while time.time() < died + watched:
            attempts.append(in_background(refusal, ns))
            time.sleep(1 / ADMISSIONS_A_SECOND)
        refusals = [found for attempt in attempts if (found := attempt.result())]
        submitted, refused = max(refusals, default=(died, died))
        failovers = [holder.times(died) for holder in holders]
        times = {
            **{name: [each[name] for each in failovers] for name in failovers[0]},
            "to traffic": [traffic.result() - died],
            "the last pod to be refused is submitted": [submitted - died],
            "that pod is refused": [refused - died],
        }
    scene.journal.assert_one_at_a_time()
    ns.wait_queue("job", "heir", "doomed")
    system.wait_ready(5)
    return times


def node_death(lab: Lab) -> Figures:
    """The holders' node dies, with ZooKeeper's leader or a follower: to the failover, and to the last refused pod"""
    stage = Stage(lab)
    figures: Figures = defaultdict(lambda: Series("s"))
    for watched in lab.size([FIRST_WATCH_SECONDS, WATCH_SECONDS, WATCH_SECONDS], [WATCH_SECONDS]):
        for role in ROLES:
            groups = [Group(stage, "wrapped") for _ in range(lab.size(5, 2))]
            with Namespace() as ns:
                for name, samples in one_death(ns, groups, role, watched).items():
                    figures[f"{name}, with a {role}"].rounds.append(samples)
            stage.clear()
    return dict(sorted(figures.items()))
