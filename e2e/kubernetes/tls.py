"""The bundled ensemble under TLS: following the operator's steps, and calling its ports with a chosen certificate."""

import base64
import contextlib
import socket
import ssl
import struct
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import yaml

from harness import in_background, wait_until
from harness.curator import Curator, CuratorClient
from harness.waiting import PATIENCE
from kubernetes import cluster
from kubernetes.cluster import SYSTEM
from kubernetes.namespace import SLOW, Namespace

SECRET = "zklock-zookeeper-tls"
SERVERS = "app.kubernetes.io/component=zookeeper"
# Only for pods whose kubelets are `hurried`.
QUICK_DELIVERY = "--set=zookeeper.bundled.tlsDeliveryTime=15s"


def _framed(body: bytes) -> bytes:
    return struct.pack("!i", len(body)) + body


class Greeting(NamedTuple):
    """What a caller says first on a port. A server that accepts the caller answers with one frame."""

    port: int
    message: bytes


NEW_SESSION = Greeting(2181, _framed(struct.pack("!iqiq", 0, 0, 4000, 0) + _framed(bytes(16)) + b"\0"))
# Server 99 is no member, so it is told the current vote and changes nothing.
ASK_FOR_VOTE = Greeting(
    3888, struct.pack("!qq", -65536, 99) + _framed(b"127.0.0.1:1") + _framed(struct.pack("!iqqqqi", 0, 99, 0, 0, 0, 0))
)


@contextlib.contextmanager
def uninstalled() -> Iterator[None]:
    """Makes room for another install, and puts the shared one back. That is quicker than going through the stages."""
    uninstall = "uninstall", SYSTEM, "--namespace", SYSTEM, "--no-hooks", "--wait", "--ignore-not-found"
    cluster.helm(*uninstall)
    try:
        yield
    finally:
        cluster.helm(*uninstall)
        cluster.install()


def values_with_no_mode(folder: Path) -> str:
    """Helm's flag for the tests' values, with the mode left to the chart."""
    values = yaml.safe_load(Path(__file__).with_name("values.yaml").read_text())
    del values["zookeeper"]["bundled"]["tls"]
    (folder / "values.yaml").write_text(yaml.safe_dump(values))
    return f"--values={folder / 'values.yaml'}"


@contextlib.contextmanager
def hurried(ns: Namespace) -> Iterator[None]:
    """Has kubelets bring changed Secrets to these pods within seconds, as they do for a pod that has changed."""
    over = threading.Event()

    def touch() -> None:
        while not over.wait(3):
            ns.kubectl("annotate", "pods", "--all", "--overwrite", f"touched={time.time()}")

    touching = in_background(touch)
    try:
        yield
    finally:
        over.set()
        touching.result()


def save_secret(ns: Namespace, name: str, folder: Path) -> Path:
    """Writes the Secret's keys as files in `folder`."""
    folder.mkdir(exist_ok=True)
    for key, value in ns.get("secrets", name)["data"].items():
        (folder / key).write_bytes(base64.b64decode(value))
    return folder


def showing(key_store: Path | None) -> ssl.SSLContext:
    """A caller that trusts any server, so that a refusal can only be the server's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if key_store:
        context.load_cert_chain(key_store)
    return context


def addresses(system: Namespace) -> list[str]:
    return [pod["status"]["podIP"] for pod in system.pods(SERVERS)]


def answering(system: Namespace, greeting: Greeting, context: ssl.SSLContext | None = None) -> int:
    """How many of the servers answer. With no `context` the call is in plain text."""

    def answers(address: str) -> bool:
        with contextlib.ExitStack() as stack:
            connection = stack.enter_context(socket.create_connection((address, greeting.port), PATIENCE))
            try:
                if context:
                    connection = stack.enter_context(context.wrap_socket(connection))
                connection.sendall(greeting.message)
                # A frame begins with its length, and a TLS alert does not begin with zero.
                return connection.recv(1) == b"\0"
            except (ssl.SSLError, ConnectionError):
                return False

    return sum(cluster.on_node(answers, address) for address in addresses(system))


def completing_handshake(system: Namespace, port: int, context: ssl.SSLContext) -> int:
    """How many of the servers listen on the port and complete TLS 1.2, where they judge the caller before the end."""
    context.maximum_version = ssl.TLSVersion.TLSv1_2

    def completes(address: str) -> bool:
        try:
            with socket.create_connection((address, port), PATIENCE) as plain, context.wrap_socket(plain):
                return True
        except (ssl.SSLError, ConnectionError):
            return False

    return sum(cluster.on_node(completes, address) for address in addresses(system))


def annotations(system: Namespace) -> dict[str, str]:
    return dict(system.get("secrets", SECRET)["metadata"].get("annotations", {}))


def wait_mode(system: Namespace, mode: str) -> None:
    """As docs/operations.md does."""
    condition = rf"--for=jsonpath={{.metadata.annotations.zklock\.dev/tls}}={mode}"
    system.kubectl("wait", "secret", SECRET, "--timeout=15m", condition)


def wait_done(system: Namespace, stage: str, timeout: float = SLOW) -> None:
    """Waits until the operator has nothing left to do, a requested rotation included."""

    def is_done() -> bool:
        found = annotations(system)
        return found.get("zklock.dev/progress") == f"stage {stage}: done" and "zklock.dev/rotate" not in found

    wait_until(is_done, f"stage {stage} to be done", timeout, interval=1)


@contextlib.contextmanager
def curator_client(system: Namespace, identity: Path, directory: Path) -> Iterator[CuratorClient]:
    """Curator with the settings of docs/tls.md. `identity` holds the files of a namespace's Secret."""
    services = [f"zklock-zookeeper-{ordinal}" for ordinal in range(3)]
    hosts = {f"{name}.{system.name}.svc.cluster.local": system.get("services", name) for name in services}
    (directory / "hosts").write_text("".join(f"{each['spec']['clusterIP']} {host}\n" for host, each in hosts.items()))
    options = [
        f"-Djdk.net.hosts.file={directory / 'hosts'}",
        "-Dzookeeper.client.secure=true",
        "-Dzookeeper.clientCnxnSocket=org.apache.zookeeper.ClientCnxnSocketNetty",
        f"-Dzookeeper.ssl.keyStore.location={identity / 'keystore.pem'}",
        f"-Dzookeeper.ssl.trustStore.location={identity / 'ca.crt'}",
        "-Dzookeeper.ssl.trustStore.type=PEM",
    ]
    prefix = [*cluster.in_node_network(), "env", f"JAVA_TOOL_OPTIONS={' '.join(options)}"]
    with Curator(directory, prefix) as curator:
        yield curator.client(",".join(f"{host}:2181" for host in hosts))
