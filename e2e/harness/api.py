"""A Kubernetes API server as its administrator reaches it: by kubectl, by Helm and over HTTP."""

import functools
import json
import os
import ssl
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

import yaml

from harness.http import Json
from harness.waiting import PATIENCE

Completed = subprocess.CompletedProcess[str]

_GROUPS = {
    "deployments": "apps/v1",
    "distributedlocks": "zklock.dev/v1",
    "endpointslices": "discovery.k8s.io/v1",
    "jobs": "batch/v1",
    "leases": "coordination.k8s.io/v1",
    "replicasets": "apps/v1",
    "statefulsets": "apps/v1",
}


def collection(namespace: str, plural: str) -> str:
    prefix = f"/apis/{_GROUPS[plural]}" if plural in _GROUPS else "/api/v1"
    return f"{prefix}/namespaces/{namespace}/{plural}"


def condition(resource: Json, kind: str) -> Json:
    """The resource's condition of this type, or {}."""
    return next((each for each in resource.get("status", {}).get("conditions", []) if each["type"] == kind), {})


def is_true(resource: Json, kind: str) -> bool:
    return condition(resource, kind).get("status") == "True"


class Api:
    """`folder` has the files `kubeconfig` and `ca.crt`. `programs` are the folders of kubectl, its plugin and Helm."""

    def __init__(self, folder: Path, *programs: Path) -> None:
        self.folder = folder
        self._programs = programs

    def environment(self) -> dict[str, str]:
        """For a program that should reach the server."""
        return {
            **os.environ,
            "KUBECONFIG": str(self.folder / "kubeconfig"),
            "KUBECACHEDIR": str(self.folder / "kubectl-cache"),
            "PATH": ":".join([*map(str, self._programs), os.environ["PATH"]]),
        }

    def run(self, *argv: object, stdin: str | None = None, check: bool = True) -> Completed:
        words = [str(word) for word in argv]
        done = subprocess.run(words, input=stdin or "", env=self.environment(), capture_output=True, text=True)
        assert not check or done.returncode == 0, f"{words} exited {done.returncode}:\n{done.stdout}{done.stderr}"
        return done

    def kubectl(self, *argv: object, stdin: str | None = None, check: bool = True) -> Completed:
        return self.run("kubectl", *argv, stdin=stdin, check=check)

    def helm(self, *argv: object, stdin: str | None = None, check: bool = True) -> Completed:
        return self.run("helm", *argv, stdin=stdin, check=check)

    @functools.cached_property
    def _client(self) -> tuple[str, urllib.request.OpenerDirector]:
        config = yaml.safe_load((self.folder / "kubeconfig").read_text())
        trust = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.folder / "ca.crt"))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust)
        opener.addheaders = [("Authorization", f"Bearer {config['users'][0]['user']['token']}")]
        return config["clusters"][0]["cluster"]["server"], opener

    def forget(self) -> None:
        """For when another server has taken this one's folder."""
        vars(self).pop("_client", None)

    def _request(self, method: str, path: str, body: Json | None, query: dict[str, object]) -> str | None:
        server, opener = self._client
        kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
        data, headers = (None, {}) if body is None else (json.dumps(body).encode(), {"Content-Type": kind})
        url = f"{server}{path}?{urllib.parse.urlencode(query)}"
        try:
            with opener.open(urllib.request.Request(url, data, headers, method=method), timeout=PATIENCE) as response:
                return str(response.read().decode())
        except urllib.error.HTTPError as error:
            with error:
                if (method, error.code) == ("GET", 404):
                    return None
                raise AssertionError(f"{method} {path}: {error.code} {error.read().decode()}") from None

    def read(self, path: str, **query: object) -> str | None:
        """GETs a path, or gives None for a 404. Polling with kubectl would cost thirty times the CPU."""
        return self._request("GET", path, None, query)

    def read_json(self, path: str, **query: object) -> Any:
        """A resource, which is empty if there is none, or a list of them."""
        return json.loads(self.read(path, **query) or "{}")

    def write(self, method: str, path: str, body: Json | None = None, **query: object) -> Any:
        """Makes a request that must succeed, and gives its answer. A PATCH is a strategic merge."""
        return json.loads(self._request(method, path, body, query) or "{}")

    def post(self, path: str, body: Json, **query: object) -> Any:
        """Creates a resource, and gives it as the server took it."""
        return self.write("POST", path, body, **query)
