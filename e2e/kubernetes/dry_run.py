"""Asks the API server what it would make of a pod, through all of admission, without running it."""

import json
from dataclasses import dataclass

from harness.http import Json
from harness.namespace import BaseNamespace
from kubernetes import manifests


@dataclass
class Verdict:
    """`pod` is {} if it was refused. `said` has the warnings, and the refusal."""

    pod: Json
    said: str

    @property
    def init_containers(self) -> list[str]:
        assert self.pod, self.said
        return [container["name"] for container in self.pod["spec"]["initContainers"]]

    @property
    def sidecar(self) -> Json:
        found: Json = self.pod["spec"]["initContainers"][self.init_containers.index("zklock")]
        return found

    @property
    def qos(self) -> str:
        assert self.pod, self.said
        return str(self.pod["status"]["qosClass"])


def dry_run(ns: BaseNamespace, template: Json) -> Verdict:
    manifest = json.dumps(manifests.pod("trial", template))
    done = ns.kubectl("create", "--filename=-", "--dry-run=server", "--output=json", stdin=manifest, check=False)
    return Verdict(json.loads(done.stdout or "{}"), done.stderr)


def container(name: str, script: str = "true", **fields: object) -> Json:
    return {"name": name, "image": "busybox:stable", "command": ["sh", "-c", script], **fields}
