"""Pods whose wrapped container states an image, and no command unless a test gives one."""

import json

from harness.http import Json
from harness.namespace import BaseNamespace
from kubernetes import manifests


def template(image: str, entrypoint: str | None = None, **container: object) -> Json:
    annotations = {"run": "app"} if entrypoint is None else {"run": "app", "entrypoint": entrypoint}
    base = manifests.template(annotations=annotations, terminationGracePeriodSeconds=20)
    base["spec"]["containers"] = [{"name": "app", "image": image, **container}]
    return base


def pod(image: str, entrypoint: str | None = None, **container: object) -> Json:
    return manifests.pod("a", template(image, entrypoint, **container))


def dry_run(ns: BaseNamespace, manifest: Json) -> tuple[Json, str]:
    """The container as it would be admitted, or {}, and the warnings or the refusal."""
    done = ns.kubectl("create", "--dry-run=server", "-o", "json", "-f", "-", stdin=json.dumps(manifest), check=False)
    if done.returncode != 0:
        return {}, done.stderr
    return json.loads(done.stdout)["spec"]["containers"][0], done.stderr
