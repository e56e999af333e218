"""Pods whose wrapped command is ready for traffic when a test says so."""

from pathlib import Path

from harness.http import Json
from kubernetes import manifests


def ready_once_there_is(file: Path, script: str = manifests.IDLE, **annotations: str) -> Json:
    template = manifests.template(script=script, annotations={"run": "app", **annotations})
    probe = {"exec": {"command": ["test", "-e", str(file)]}, "periodSeconds": 1, "timeoutSeconds": 10}
    template["spec"]["containers"][0]["readinessProbe"] = probe
    return template
