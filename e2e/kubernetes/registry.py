"""Builds small images on top of busybox, and pushes them to the cluster's registry, where they are docker.io's.

    push("team/app:1", Entrypoint=["/usr/sbin/app"], Cmd=["--verbose"], files=folder)

After that a pod may name the image `team/app:1`.
"""

import io
import json
import os
import re
import subprocess
import tarfile
from pathlib import Path

from harness.http import Json
from harness.registry import BYTES, LAYER, Registry, expect
from harness.registry import Reply as Reply
from kubernetes import cluster

PORT = 5000
BASE = "library/busybox"


class _OnNode(Registry):
    def request(self, method: str, path: str, body: bytes | None = None, media_type: str = BYTES) -> Reply:
        return cluster.on_node(super().request, method, path, body, media_type)

    def base(self, repository: str) -> tuple[str, list[Json]]:
        base = json.loads(expect(200, self.request("GET", f"/v2/{BASE}/manifests/stable"))[2])
        config = json.loads(expect(200, self.request("GET", f"/v2/{BASE}/blobs/{base['config']['digest']}"))[2])
        layers = [{**layer, "mediaType": LAYER} for layer in base["layers"]]
        for layer in layers:
            expect(201, self.request("POST", f"/v2/{repository}/blobs/uploads/?mount={layer['digest']}&from={BASE}"))
        return config["architecture"], layers


_registry = _OnNode(cluster.NODE, PORT)
request, push_index = _registry.request, _registry.push_index


def push(name: str, files: Path | None = None, **config: object) -> str:
    """`files` is laid over the root, along with the shared libraries of this machine that its programs load."""
    return _registry.push(name, _layer(files) if files else None, **config)


def _layer(files: Path) -> bytes:
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as layer:
        for child in sorted(files.iterdir()):
            layer.add(child, child.name)
        for library in libraries(files):
            layer.add(library.resolve(), str(library.relative_to("/")))
    return archive.getvalue()


def libraries(files: Path) -> list[Path]:
    """What the programs in `files` load, and is not among `files`."""
    programs = [path for path in files.rglob("*") if path.is_file() and os.access(path, os.X_OK)]
    own_folders = ":".join({str(path.parent) for path in files.rglob("*.so*")})
    environment = {**os.environ, "LD_LIBRARY_PATH": own_folders}
    # ldd fails on scripts and static programs, which load nothing.
    listing = subprocess.run(["ldd", *programs], env=environment, capture_output=True, text=True, check=False).stdout
    assert "not found" not in listing, f"a library is neither in {files} nor on this machine:\n{listing}"
    loaded = {Path(path) for path in re.findall(r"\s(/\S+) \(0x", listing)}
    return sorted(path for path in loaded if not path.is_relative_to(files))
