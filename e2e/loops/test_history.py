"""Old data that returns, and copies of the cluster."""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path

import pytest

from harness import Sidecar, define, stays, wait_equal, wait_until
from harness.api import condition
from harness.api_server import ApiServer
from harness.paths import REPO
from kubernetes import manifests
from kubernetes.mirrors import as_tenant, secret_value, wait_reason, wait_status
from loops import znodes
from loops.apart import CREDENTIAL, MEMORY, Apart, token
from loops.namespace import Namespace

LOCK = manifests.lock(sessionTimeout="2s")


def wait_stale(ns, text):
    def found():
        ready = condition(ns.lock("job"), "Ready")
        return (ready.get("status"), ready.get("reason")) == ("False", "StaleData") and text in ready["message"]

    wait_until(found, f"StaleData that says {text!r}", interval=0.2)


def test_after_a_restore_that_only_keyed_holds_would_show_tokens_rise_and_defined_locks_are_kept(ns, apart, tmp_path):
    server = apart.zookeeper
    define("by-hand", apart.servers, namespace="outside", session_timeout="2s")
    ns.apply(LOCK)
    with apart.operator(), Sidecar(ns.folder, name="outside", servers=apart.servers, namespace="outside") as outside:
        wait_reason(ns, "job", "Ready", "Defined")
        born, floor = apart.born(), int(secret_value(ns, "zklock-identity", "floor"))
        shutil.copytree(server.data, tmp_path / "backup")
        with apart.sidecar(ns, "before") as before:
            last = max(token(before, key=str(key)) for key in range(20))
        with apart.client() as client:
            written = client.exists(apart.witness()).version
            wait_until(lambda: client.exists(apart.witness()).version > written, "a write of the witness")

        server.wipe()
        shutil.copytree(tmp_path / "backup", server.data)
        server.start()
        wait_until(lambda: int(secret_value(ns, "zklock-identity", "floor")) >> 32 > floor >> 32, "a new root")
        assert apart.born() > born
        with apart.sidecar(ns, "after") as after:
            assert token(after, key="0") > last
        assert token(outside, "by-hand") > last


def test_a_move_back_makes_a_new_root_unless_nothing_was_defined_meanwhile(ns, apart):
    first, second = apart.chroot, f"{apart.chroot}-second"
    with apart.operator():
        apart.memory()
    born = apart.born()

    apart.chroot = second
    with apart.operator(), apart.client() as client:
        wait_until(lambda: client.exists(apart.witness()))
    apart.chroot = first
    ns.apply(LOCK)
    with apart.operator():
        wait_reason(ns, "job", "Ready", "Defined")
    assert apart.born() == born

    apart.chroot = second
    with apart.operator():
        wait_equal(lambda: apart.memory()["servers"], apart.servers)
        with apart.sidecar(ns, "there") as there:
            last = token(there)
    apart.chroot = first
    with apart.operator():
        wait_until(lambda: apart.born() > born, "a new root")
        with apart.sidecar(ns, "back") as back:
            assert token(back) > last


def test_tokens_from_a_fast_clock_close_the_locks_until_the_memory_is_removed(ns, apart):
    """As after an upgrade from a release that kept no memory, only the status knows of those tokens."""
    ns.apply(LOCK)
    with apart.operator():
        wait_reason(ns, "job", "Ready", "Defined")
    born, tomorrows = apart.born(), int(apart.memory()["floor"]) + (86400 << 32)
    status = json.dumps({"status": {"waiters": [{"name": "a", "token": str(tomorrows)}]}})
    ns.kubectl("patch", "dlock", "job", "--subresource=status", "--type=merge", "--patch", status)

    with apart.operator(), apart.client() as client:
        wait_stale(ns, "clock")
        assert not client.exists(f"{apart.root}/{ns.name}/job")
        wait_equal(lambda: int(secret_value(ns, "zklock-identity", "floor")), tomorrows)
        stays(lambda: client.exists(apart.root).ctime == born, 1)

    apart.home.kubectl("annotate", "secret", CREDENTIAL, f"{MEMORY}-")
    with apart.operator():
        wait_reason(ns, "job", "Ready", "Defined")
        wait_until(lambda: int(secret_value(ns, "zklock-identity", "floor")) < tomorrows)
    assert apart.born() > born


def test_a_contender_cannot_raise_the_token_that_the_status_shows(ns, system):
    ns.apply(manifests.lock())
    wait_reason(ns, "job", "Ready", "Defined")
    with as_tenant(ns, system) as client:
        data = {"v": 1, "name": "boastful", "token": str(2**62)}
        znodes.join(client, f"/zklock/{ns.name}/job/queue", json.dumps(data).encode())
        (holder,) = wait_status(ns, "job", holder="boastful")["holders"]
    assert int(holder["token"]) < 2**62


@pytest.fixture
def second_cluster(install, tmp_path):
    """Gives a function that makes a namespace in a cluster which has the CRD and no operator."""
    (tmp_path / "api").mkdir()
    with ApiServer(tmp_path / "api") as api, tempfile.TemporaryDirectory(prefix="zklock-") as folder:
        api.kubectl("create", "--filename", REPO / "crds/distributedlocks.yaml")
        api.kubectl("wait", "--for=condition=Established", "crd/distributedlocks.zklock.dev")

        def namespace(name):
            api.post("/api/v1/namespaces", {"metadata": {"name": name}})
            made = Namespace(install, name)
            made.api, made.folder = api, Path(folder)
            return made

        yield namespace


def restore(source, target, *secrets):
    for name in secrets:
        stored = source.get("secrets", name)
        metadata = {"name": name, "annotations": stored["metadata"]["annotations"]}
        target.apply({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": stored["data"]})


def test_a_copy_of_the_cluster_changes_nothing_until_it_is_told_to_take_over(ns, apart, second_cluster):
    ns.apply(LOCK)
    copied = second_cluster(ns.name)
    copy = Apart(second_cluster(apart.home.name), apart.zookeeper, copied.folder)
    definition = f"{apart.root}/{ns.name}/job"

    def has_identity(namespace):
        return bool(namespace.get("secrets", "zklock-identity").get("data"))

    with apart.operator(), apart.client() as client:
        wait_reason(ns, "job", "Ready", "Defined")
        secret_value(ns, "zklock-identity", "floor")
        defined = client.get(definition)
        copied.apply(LOCK)
        restore(ns, copied, "zklock-identity")
        restore(apart.home, copy.home, CREDENTIAL)
        with copy.operator():
            wait_reason(copied, "job", "Ready", "OwnedElsewhere")
            wait_until(lambda: not has_identity(copied))

        # With the key alone, it is the witness that tells.
        copy.home.kubectl("annotate", "secret", CREDENTIAL, f"{MEMORY}-")
        with copy.operator():
            assert copy.memory()["cluster"] == apart.memory()["cluster"]
            wait_until(lambda: not has_identity(copied))
            assert client.get(definition) == defined

            (command,) = re.findall("`kubectl (.*)`", wait_reason(copied, "job", "Ready", "OwnedElsewhere")["message"])
            copied.api.kubectl(*command.split())
            wait_reason(copied, "job", "Ready", "Defined")
            wait_reason(ns, "job", "Ready", "OwnedElsewhere")
            wait_until(lambda: has_identity(copied) and not has_identity(ns))
            assert json.loads(client.get(definition)[0])["uid"] == copied.lock("job")["metadata"]["uid"]
            assert "zklock.dev/take-over" not in copy.home.get("secrets", CREDENTIAL)["metadata"]["annotations"]

    # A bundled ensemble is the cluster's own, whoever wrote what is on its volumes.
    born = apart.born()
    with apart.operator("--bundled-name=absent", "--bundled-hosts=localhost"):
        wait_reason(ns, "job", "Ready", "Defined")
    assert apart.born() > born


def test_two_installs_that_share_a_root_replace_it_together(ns, apart, second_cluster):
    define("by-hand", apart.servers, namespace="outside", session_timeout="1s")
    theirs = second_cluster("theirs")
    other = Apart(theirs, apart.zookeeper, theirs.folder, apart.chroot)
    for each in ns, theirs:
        each.apply(LOCK)
    with contextlib.ExitStack() as running:
        running.enter_context(apart.operator())
        with other.operator():
            for each in ns, theirs:
                wait_reason(each, "job", "Ready", "Defined")
        born = apart.born()

        with apart.client() as client:
            client.delete(apart.witness())
        wait_stale(ns, "/zklock/theirs")
        assert apart.born() == born

        running.enter_context(other.operator())
        wait_reason(ns, "job", "Ready", "Defined")
        assert apart.born() > born
        with other.sidecar(theirs, "theirs") as sidecar:
            assert token(sidecar) > int(apart.memory()["floor"])
