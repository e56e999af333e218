"""`make images`, with Buildah and a registry on the loopback address. It needs no cluster."""

import io
import json
import os
import shutil
import subprocess
import tarfile
import urllib.request

import pytest
import yaml

from harness import REPO, Process, free_port, wait_until
from kubernetes import cluster
from kubernetes.registry import libraries

# In place of Rust's image. Each program that this `cargo` leaves holds its own name.
TOOLCHAIN = {
    "rustc": "echo 'host: any'",
    "cargo": """mkdir -p target/any/release && cd target/any/release
        for name in zklock zklock-operator; do echo $name >$name; done""",
}
MANIFEST = "application/vnd.oci.image.manifest.v1+json"


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def get(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(urllib.request.Request(url, headers={"Accept": MANIFEST}), timeout=30) as response:
        return response.read()


@pytest.fixture
def registry(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    config = {"version": 0.1, "http": {"addr": address}, "storage": {"inmemory": {}}}
    (tmp_path / "registry.yaml").write_text(yaml.safe_dump(config))
    argv = ["docker-registry", "serve", tmp_path / "registry.yaml"]
    with Process(argv, tmp_path / "registry.log", cluster.environment()) as server:
        wait_until(lambda: "listening on" in server.output())
        yield address


@pytest.fixture
def engine(tmp_path):
    """Buildah with storage of its own. Like Docker's legacy builder, it runs every stage before the target."""
    buildah = f"buildah --root {tmp_path}/storage --runroot {tmp_path}/run --storage-driver vfs"
    programs = tmp_path / "toolchain" / "bin"
    programs.mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), programs)
    for library in libraries(programs):
        copy = programs.parent / library.relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(library, copy)
    for applet in "sh", "sed", "cp", "mkdir":
        (programs / applet).symlink_to("busybox")
    for name, text in TOOLCHAIN.items():
        script(programs / name, text)
    (tmp_path / "Containerfile").write_text("FROM scratch\nCOPY toolchain /\nENV PATH=/bin\n")
    subprocess.run(
        [*buildah.split(), "build", "--quiet", "--tag=docker.io/library/rust:1-bookworm", tmp_path], check=True
    )
    return script(
        tmp_path / "engine",
        f"""case $1 in
          build) shift; exec {buildah} build --isolation=chroot --pull-never --skip-unused-stages=false "$@" ;;
          push) exec {buildah} push --tls-verify=false "$2" ;;
        esac""",
    )


@pytest.mark.slow
def test_a_builder_that_skips_no_stage_builds_both_images_and_pushes_them(registry, engine):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    settings = [f"REGISTRY={registry}/team/", "TAG=v7", f"ENGINE={engine}"]
    done = subprocess.run(["make", "-C", REPO, "images", *settings], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"--set image.registry={registry}/team --set-string image.tag=v7" in done.stderr

    for name in "zklock", "zklock-operator":
        repository = f"http://{registry}/v2/team/{name}"
        manifest = json.loads(get(f"{repository}/manifests/v7"))
        config = json.loads(get(f"{repository}/blobs/{manifest['config']['digest']}"))["config"]
        assert (config["Entrypoint"], config["User"]) == ([f"/{name}"], "65532:65532")
        (layer,) = manifest["layers"]
        with tarfile.open(fileobj=io.BytesIO(get(f"{repository}/blobs/{layer['digest']}"))) as files:
            assert files.getnames() == [name]
            assert files.extractfile(name).read() == f"{name}\n".encode()
