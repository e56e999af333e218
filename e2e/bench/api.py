"""The cluster's API over kept connections: kubectl, or a handshake for each request, would load what is measured."""

import contextlib
import http.client
import json
import ssl
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar
from urllib.parse import urlencode, urlsplit

import yaml

from harness.http import Json
from kubernetes import cluster

T = TypeVar("T")
PATIENCE = 300
# The server closes a connection that has been idle for 90 s.
KEPT = 30


class Api:
    def __init__(self) -> None:
        config = yaml.safe_load((cluster.STATE / "kubeconfig").read_text())
        self._address = urlsplit(config["clusters"][0]["cluster"]["server"]).netloc
        self._headers = {"Authorization": f"Bearer {config['users'][0]['user']['token']}"}
        self._trust = ssl.create_default_context(cafile=cluster.STATE / "ca.crt")
        self._thread = threading.local()

    def _connect(self) -> http.client.HTTPSConnection:
        return http.client.HTTPSConnection(self._address, context=self._trust, timeout=PATIENCE)

    def call(self, method: str, path: str, body: object = None) -> Any:
        if time.monotonic() > getattr(self._thread, "kept_until", 0):
            self._thread.connection = self._connect()
        self._thread.kept_until = time.monotonic() + KEPT
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        data = None if body is None else json.dumps(body).encode()
        self._thread.connection.request(method, path, data, {**self._headers, "Content-Type": kind})
        response = self._thread.connection.getresponse()
        answer = response.read()
        assert response.status < 300, f"{method} {path}: {response.status} {answer.decode()}"
        return json.loads(answer)

    def each(self, call: Callable[[T], Any], items: Iterable[T]) -> list[Any]:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(call, items))

    def create(self, namespace: str, plural: str, manifests: Iterable[Json]) -> list[Json]:
        return self.each(lambda manifest: self.call("POST", cluster.collection(namespace, plural), manifest), manifests)

    @contextlib.contextmanager
    def watch(self, path: str, **query: object) -> Iterator[Iterator[Json]]:
        """Each resource as it is now, and again at each change."""
        with contextlib.closing(self._connect()) as connection:
            connection.request("GET", f"{path}?{urlencode({'watch': 'true', **query})}", headers=self._headers)
            response = connection.getresponse()
            assert response.status == 200, f"watching {path}: {response.status} {response.read().decode()}"
            yield (json.loads(line)["object"] for line in response)

    def wait_for(self, namespace: str, plural: str, count: int, test: Callable[[Json], object]) -> None:
        """Returns once `count` resources pass the test."""
        path, deadline = cluster.collection(namespace, plural), time.monotonic() + PATIENCE
        listed = self.call("GET", path)
        version = listed["metadata"]["resourceVersion"]
        passing = {resource["metadata"]["name"] for resource in listed["items"] if test(resource)}
        # The server ends the watch of a reader that falls behind, which then goes on from where it was.
        while len(passing) < count:
            assert time.monotonic() < deadline, f"only {len(passing)} of {count} {plural} got ready"
            with self.watch(path, resourceVersion=version, timeoutSeconds=60) as resources:
                for resource in resources:
                    assert resource["kind"] != "Status", f"watching {path}: {resource['message']}"
                    version = resource["metadata"]["resourceVersion"]
                    (passing.add if test(resource) else passing.discard)(resource["metadata"]["name"])
                    if len(passing) == count:
                        break
