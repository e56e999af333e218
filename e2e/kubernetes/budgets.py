"""What a namespace demands of its pods' resources, and pods that state theirs."""

import json

from harness import wait_until
from harness.http import Json
from harness.namespace import BaseNamespace
from kubernetes import manifests

BURSTABLE = {"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"cpu": "200m", "memory": "100Mi"}}
GUARANTEED = {"limits": {"cpu": "1", "memory": "100Mi"}}


def quota(hard: Json, **spec: object) -> Json:
    return {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "team"}, "spec": {"hard": hard, **spec}}


def limit_range(kind: str = "Container", **entry: object) -> Json:
    spec = {"limits": [{"type": kind, **entry}]}
    return {"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": kind.lower()}, "spec": spec}


def sized(app: Json, as_a_whole: Json | None = None, lock: str | None = "job", sidecar: Json | None = None) -> Json:
    annotations = {} if sidecar is None else {"resources": json.dumps(sidecar)}
    template = manifests.template(lock, annotations=annotations, resources=as_a_whole)
    template["spec"]["containers"][0]["resources"] = app
    return template


def impose(ns: BaseNamespace, *policies: Json) -> None:
    ns.apply(manifests.lock(), *policies)
    wait_until(lambda: all("used" in each["status"] for each in ns.all("resourcequotas")), interval=0.1)
