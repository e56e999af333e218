"""Three pods that contend for one lock, Lease or election, and note when each is granted it and when each exits.

They are bare pods, replaced only between timings: a Deployment would start one on the same cores during each.
"""

import itertools
import shutil
from dataclasses import dataclass
from typing import Literal

from bench.api import Api
from bench.lab import Lab
from harness import program, wait_until
from harness.http import Json
from harness.paths import CACHE
from kubernetes import cluster, manifests
from kubernetes.namespace import SLOW, Namespace

SIZE = 3
# A new or reconnected holder can have a longer lease than it settles to.
SETTLING_SECONDS = 4
# A label with each pod's name.
POD_NAME = "bench/pod"
Kind = Literal["stream", "wrapped", "lease", "released lease", "etcd"]
# Where a row with groups of the kind "etcd" starts their server.
ETCD = f"http://{cluster.NODE}:2371"

RBAC = "rbac.authorization.k8s.io"
MAY_USE_LEASES = [
    {
        "apiVersion": f"{RBAC}/v1",
        "kind": "Role",
        "metadata": {"name": "leases"},
        "rules": [
            {"apiGroups": ["coordination.k8s.io"], "resources": ["leases"], "verbs": ["get", "create", "update"]}
        ],
    },
    {
        "apiVersion": f"{RBAC}/v1",
        "kind": "RoleBinding",
        "metadata": {"name": "leases"},
        "roleRef": {"apiGroup": RBAC, "kind": "Role", "name": "leases"},
        "subjects": [{"kind": "ServiceAccount", "name": "default"}],
    },
]


class Stage:
    """A row's namespace, and the folder in which its pods find their programs and leave their notes."""

    def __init__(self, lab: Lab) -> None:
        self.api = Api()
        self.ns = lab.cleanup.enter_context(Namespace())
        self.ns.apply(*MAY_USE_LEASES)
        self.volume, self.folder = self.ns.shared_folder()
        shutil.copy(program("zklock-bench"), self.folder)
        self.pods = cluster.collection(self.ns.name, "pods")
        self.numbers = itertools.count()
        lab.cleanup.callback(shutil.rmtree, self.folder)
        lab.cleanup.callback(self.clear)

    def clear(self) -> None:
        self.api.call("DELETE", self.pods)
        wait_until(lambda: not self.ns.all("pods"), "the pods to go", SLOW, interval=0.5)

    def address(self, pod: str) -> str:
        return str(self.ns.get("pods", pod)["status"]["podIP"])

    def noted(self, pod: str, what: str) -> float | None:
        """When the pod last noted this, on the clock of `time.time`."""
        path = self.folder / pod
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return max((int(line.split()[1]) / 1e9 for line in lines if line.split()[0] == what), default=None)


@dataclass
class Grant:
    pod: str
    at: float


class Group:
    def __init__(self, stage: Stage, kind: Kind, serving: bool = False, pre_stop: int = 0, **spec: object) -> None:
        """With `serving`, each pod answers its name on port 8080. Once deleted, it goes on for `pre_stop` seconds.

        `spec` is the DistributedLock's. A peer takes its `sessionTimeout`, if there is one, as its duration.
        """
        self.stage = stage
        self.kind = kind
        self.serving = serving
        self.pre_stop = pre_stop
        self.name = f"group-{next(stage.numbers)}"
        self.timeout = spec.get("sessionTimeout")
        self.members: list[str] = []
        self.uses_zklock = kind in ("stream", "wrapped")
        if self.uses_zklock:
            stage.api.create(stage.ns.name, "distributedlocks", [manifests.lock(self.name, **spec)])
        elif not (stage.folder / "bench-lease").exists():
            shutil.copy(CACHE / "bin" / "bench-lease", stage.folder)

    def _pod(self, name: str, **spec: object) -> Json:
        notes = f"/shared/{name}"
        elect = ["/shared/bench-lease", f"-notes={notes}", f"-namespace={self.stage.ns.name}", f"-lease={self.name}"]
        if self.timeout:
            elect.append(f"-duration={self.timeout}")
        command = {
            "stream": ["/shared/zklock-bench", "stream", notes, self.name],
            "wrapped": ["/shared/zklock-bench", "wrapped", notes],
            "lease": elect,
            "released lease": [*elect, "-release"],
            "etcd": [*elect, f"-etcd={ETCD}"],
        }[self.kind]
        if self.serving:
            command = ["sh", "-c", 'hostname >/tmp/index.html && httpd -p 8080 -h /tmp && exec "$@"', "sh", *command]
        template = manifests.template(
            self.name if self.uses_zklock else None,
            annotations={"run": "app", "readiness": "always"} if self.kind == "wrapped" else None,
            volume=self.stage.volume,
        )
        template["spec"] |= spec
        template["spec"]["containers"][0]["command"] = command
        if self.pre_stop:
            template["spec"]["containers"][0]["lifecycle"] = {"preStop": {"sleep": {"seconds": self.pre_stop}}}
        template["metadata"]["labels"][POD_NAME] = name
        return manifests.pod(name, template)

    def add(self, count: int, **spec: object) -> None:
        """`spec` adds to each pod's."""
        new = [f"{self.name}-{next(self.stage.numbers)}" for _ in range(count)]
        self.stage.api.create(self.stage.ns.name, "pods", [self._pod(name, **spec) for name in new])
        self.members += new

    def wait_full(self) -> None:
        """Returns once one pod holds and the rest stand by."""

        def full() -> bool:
            if self.kind != "wrapped" and not all(self.stage.noted(pod, "started") for pod in self.members):
                return False
            if not self.uses_zklock:
                return True
            status = self.stage.ns.lock(self.name).get("status", {})
            queue = [entry["name"] for entry in status.get("holders", []) + status.get("waiters", [])]
            return sorted(queue) == sorted(self.members)

        wait_until(full, f"the pods of {self.name} to contend", 2 * SLOW, interval=0.3)
        self.wait_grant()

    def wait_grant(self, after: float = 0) -> Grant:
        """The latest grant to a member, once there is one that came after this time."""

        def latest() -> Grant | None:
            grants = [Grant(pod, at) for pod in self.members if (at := self.stage.noted(pod, "granted") or 0) > after]
            return max(grants, key=lambda grant: grant.at, default=None)

        return wait_until(latest, f"a grant in {self.name}", SLOW, interval=0.1)

    def delete(self, pod: str) -> None:
        self.stage.api.call("DELETE", f"{self.stage.pods}/{pod}")
        self.members.remove(pod)


def fill(groups: list[Group]) -> None:
    for group in groups:
        group.add(SIZE - len(group.members))
    for group in groups:
        group.wait_full()
