"""Each lock's definition in ZooKeeper follows its resource."""

import json

import pytest
from kazoo.exceptions import NoNodeError

from harness import Process, ZooKeeper, define, free_port, program, stays, wait_equal, wait_until
from harness.api import condition
from kubernetes import manifests, mirrors
from kubernetes.mirrors import HELD, wait_holders, wait_reason, wait_status


def stored(client, ns, *fields):
    """These fields of the definition of `job`, or None while there is none."""
    try:
        definition = json.loads(client.get(f"/zklock/{ns.name}/job")[0])
    except NoNodeError:
        return None
    return [definition[field] for field in fields]


def test_a_definition_is_written_follows_each_change_and_goes_with_a_resource_that_has_no_finalizer(ns, system):
    fields = "mode", "permits", "sessionTimeoutMs", "lockDelayMs", "suspend"
    with mirrors.as_operator(system) as client:
        ns.apply(manifests.lock(mode="Semaphore", permits=2, sessionTimeout="6s"))
        wait_reason(ns, "job", "Ready", "Defined")
        assert stored(client, ns, *fields) == ["Semaphore", 2, 6000, 0, False]
        assert stored(client, ns, "phase", "uid") == ["Open", ns.lock("job")["metadata"]["uid"]]

        ns.apply(manifests.lock(mode="Semaphore", permits=3, sessionTimeout="5s", lockDelay="1m", suspend=True))
        wait_status(ns, "job", observedGeneration=2)
        assert stored(client, ns, *fields) == ["Semaphore", 3, 5000, 60_000, True]

        assert "finalizers" not in ns.lock("job")["metadata"]
        ns.api.write("DELETE", ns.path("distributedlocks", "job"))
        assert not ns.lock("job")
        wait_until(lambda: not client.exists(f"/zklock/{ns.name}"))


def test_a_definition_that_is_changed_or_deleted_in_zookeeper_is_put_back(ns, system):
    ns.apply(manifests.lock())
    wait_reason(ns, "job", "Ready", "Defined")
    path = f"/zklock/{ns.name}/job"
    with mirrors.as_operator(system) as client:
        client.set(path, json.dumps({**json.loads(client.get(path)[0]), "suspend": True}).encode())
        wait_equal(lambda: stored(client, ns, "suspend"), [False])
        client.delete(path, recursive=True)
        wait_equal(lambda: stored(client, ns, "phase", "suspend"), ["Open", False])


@pytest.mark.parametrize("refused", ["30m", "1s"])
def test_a_timeout_that_is_not_granted_leaves_the_last_good_one_in_force(ns, system, operator, refused):
    fields = "permits", "sessionTimeoutMs"
    ns.apply(manifests.lock(mode="Semaphore", sessionTimeout="9s"))
    wait_status(ns, "job", sessionTimeout="9s")
    with mirrors.as_operator(system) as client:
        ns.apply(manifests.lock(mode="Semaphore", permits=2, sessionTimeout=refused))
        message = wait_reason(ns, "job", "Ready", "TimeoutNotGranted")["message"]
        assert refused in message and "last good timeout, 9s" in message
        assert stored(client, ns, *fields) == [2, 9000]

        with operator.stopped():
            client.delete(f"/zklock/{ns.name}/job", recursive=True)
        wait_equal(lambda: stored(client, ns, *fields), [2, 9000])
    ns.start(manifests.pod("a"))
    wait_holders(ns, "a")
    wait_reason(ns, "job", "Held", "Granted")
    assert "permits 2, session timeout 9s" in ns.kubectl("zklock", "status", "job").stdout

    ns.apply(manifests.lock(mode="Semaphore", sessionTimeout="8s"))
    wait_reason(ns, "job", "Ready", "Defined")
    wait_status(ns, "job", sessionTimeout="8s")


def test_a_new_operator_catches_up_with_locks_that_were_made_changed_and_deleted_without_one(ns, system, operator):
    ns.apply(manifests.lock(), manifests.lock("deleted"))
    wait_reason(ns, "deleted", "Ready", "Defined")
    with operator.stopped():
        ns.kubectl("delete", "dlock", "deleted")
        ns.apply(manifests.lock(suspend=True), manifests.lock("made"))
    with mirrors.as_operator(system) as client:
        wait_equal(lambda: sorted(client.get_children(f"/zklock/{ns.name}")), ["job", "made"])
        wait_equal(lambda: stored(client, ns, "suspend"), [True])


@pytest.mark.parametrize("path", ["/legacy-other/job", "/elsewhere"])
def test_an_interop_path_outside_the_allowed_prefixes_is_a_condition_and_touches_nothing(ns, system, path):
    ns.apply(manifests.lock(interop={"path": path, "recipe": "Curator"}))
    assert "/legacy" in mirrors.wait_reason(ns, "job", "Ready", "PathNotAllowed")["message"]
    with mirrors.as_operator(system) as client:
        assert not client.exists(path)
        assert not client.exists(f"/zklock/{ns.name}/job")


@pytest.fixture
def sasl_server(tmp_path):
    login = 'org.apache.zookeeper.server.auth.DigestLoginModule required user_operator="sesame"'
    (tmp_path / "jaas.conf").write_text(f"Server {{ {login}; }};")
    config = {"authProvider.1": "org.apache.zookeeper.server.auth.SASLAuthenticationProvider", "fips-mode": "false"}
    with ZooKeeper(tmp_path, config=config, jvm=[f"-Djava.security.auth.login.config={tmp_path}/jaas.conf"]) as server:
        yield server


def test_outside_a_pod_it_reports_a_wrong_credential_and_sweeps_only_its_own_definitions(
    ns, other_ns, operator, sasl_server, tmp_path
):
    credentials = tmp_path / "credentials"
    credentials.mkdir()
    (credentials / "sasl-username").write_text("operator")
    (credentials / "sasl-password").write_text("wrong")

    def other_install(home):
        """An install whose own credential is in the namespace `home`."""
        flags = [f"--servers={sasl_server.address}", f"--credentials={credentials}", f"--namespace={home.name}"]
        flags += [f"--sidecar-credentials={credentials}"]
        flags += ["--pod-name=local", "--leader-election=false", f"--listen=127.0.0.1:{free_port()}"]
        return Process([program("zklock-operator"), "run", *flags], tmp_path / "operator.log", ns.api.environment())

    def passed_on():
        return mirrors.secret_value(ns, "zklock-identity", "sasl-password")

    # With no credentials this leaves the root open, as a shared ensemble's would be.
    define("by-hand", sasl_server.address, namespace=ns.name, session_timeout="1s")
    client = sasl_server.kazoo()
    try:
        with operator.stopped():
            ns.apply(manifests.lock("kept", sessionTimeout="1s"), manifests.lock("deleted", sessionTimeout="1s"))
            with other_install(ns):
                assert "sasl-password" in wait_reason(ns, "kept", "Ready", "AuthenticationFailed")["message"]
                wait_until(lambda: passed_on() == b"wrong", interval=0.2)
                (credentials / "sasl-password").write_text("sesame")
                wait_until(lambda: passed_on() == b"sesame", interval=0.2)
                for lock in "kept", "deleted":
                    wait_reason(ns, lock, "Ready", "Defined")
            ns.kubectl("delete", "dlock", "deleted")

            def defined():
                return sorted(client.get_children(f"/zklock/{ns.name}"))

            with other_install(other_ns):
                denied = wait_reason(ns, "kept", "Ready", "AccessDenied")
                assert "zklock-operator-credential" in denied["message"]
                assert defined() == ["by-hand", "deleted", "kept"]
            with other_install(ns):
                wait_until(lambda: defined() == ["by-hand", "kept"])
                wait_reason(ns, "kept", "Ready", "Defined")
                stays(lambda: defined() == ["by-hand", "kept"], 1)
    finally:
        client.stop()


def test_a_lock_made_again_with_another_mode_grants_nothing_until_its_old_holder_has_drained(ns, system):
    ns.start(manifests.lock(sessionTimeout="30s"), manifests.pod("a"), manifests.pod("b"))
    old, waiter = ns.queue("job", 2)
    with ns.socket(old).stream("/v1/locks/job/watch") as promised:
        token = promised.next(held=True)["token"]
        ns.kubectl("delete", "dlock", "job")
        ns.apply(manifests.lock(mode="Semaphore", permits=2))
        promised.next(state="releasing")
        mirrors.wait_reason(ns, "job", "Ready", "Retired")
        other = ns.socket(waiter)
        stays(lambda: not other.get("/v1/locks/job?for=0s").json["held"], 1.5)
        assert ns.holders() == [old]

    wait_holders(ns, "a", "b")
    assert all(int(holder["token"]) > int(token) for holder in wait_status(ns, "job", holding=2)["holders"])

    ns.kubectl("delete", "dlock", "job")
    wait_until(lambda: all(condition(pod, HELD)["reason"] == "LockNotFound" for pod in ns.pods()), interval=0.2)
    assert ns.holders() == []
    with mirrors.as_operator(system) as client:
        wait_until(lambda: not client.exists(f"/zklock/{ns.name}"))


def test_a_lock_that_the_operator_cannot_read_says_so_and_stops_no_other(ns):
    """Stands in for an object that a later release's CRD let in."""
    crd = "customresourcedefinition", "distributedlocks.zklock.dev"
    modes = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/mode/enum"

    def patch_crd(*steps):
        ns.api.kubectl("patch", *crd, "--type=json", "--patch", json.dumps(steps))

    patch_crd({"op": "add", "path": f"{modes}/0", "value": "Barrier"})
    try:
        wait_until(lambda: ns.apply(manifests.lock("later", mode="Barrier"), check=False).returncode == 0, interval=0.5)
    finally:
        patch_crd({"op": "remove", "path": f"{modes}/0"})
    ns.start(manifests.lock(), manifests.pod("a"))
    assert "Barrier" in wait_reason(ns, "later", "Ready", "InvalidSpec")["message"]
    wait_holders(ns, "a")


# Last, since on an empty ZooKeeper each lock first waits out its session timeout.
def test_without_zookeeper_no_holder_shows_and_on_an_empty_one_the_lock_settles_and_returns(ns, zookeeper):
    ns.start(manifests.lock(sessionTimeout="5s"), manifests.pod("a"))
    wait_holders(ns, "a")
    token = ns.token("a", "job")

    zookeeper.wipe()
    try:
        assert wait_reason(ns, "job", "Ready", "ZooKeeperUnreachable")["status"] == "False"
        assert condition(ns.lock("job"), "Held")["status"] == "Unknown"
        wait_holders(ns)
    finally:
        zookeeper.start()
    mirrors.wait_event(ns, "Settling", "session timeout")
    wait_holders(ns, "a")
    assert int(ns.token("a", "job")) > int(token)
