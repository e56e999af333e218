"""From the last release to `required`, through a rotation and back, with the real kubelet's delays."""

import contextlib

import pytest

from harness import REPO, stays, wait_until
from kubernetes import cluster, manifests, tls
from kubernetes.namespace import SLOW
from kubernetes.tls import ASK_FOR_VOTE, NEW_SESSION, answering, showing

pytestmark = [pytest.mark.disruptive, pytest.mark.slow, pytest.mark.timeout(2400)]


@pytest.fixture
def released(system, request):
    """The last release, in the mode that a test gives as this fixture's parameter, or `off`."""
    mode = f"--set=zookeeper.bundled.tls={getattr(request, 'param', 'off')}"
    tls.uninstall()
    cluster.control("install-released", "--values", REPO / "e2e/kubernetes/values.yaml", mode)
    yield
    tls.uninstall()
    cluster.install()


def change_to(mode):
    cluster.install(f"--set=zookeeper.bundled.tls={mode}", "--timeout=15m")


class Holders:
    """Pods that each hold a lock of their own name, and all that their sidecars have said since."""

    def __init__(self, ns, stack):
        self._ns, self._stack, self._streams = ns, stack, {}

    def add(self, *names):
        for name in names:
            self._ns.apply(manifests.lock(name), manifests.pod(name, manifests.template(name)))
        for name in names:
            token = self._ns.token(name, name)
            stream = self._stack.enter_context(self._ns.socket(name).stream(f"/v1/locks/{name}/watch"))
            stream.next(held=True)
            self._streams[token] = stream

    def assert_kept(self):
        for token, stream in self._streams.items():
            enough = len(stream.events) + 2
            wait_until(lambda s=stream, n=enough: len(s.events) >= n or not s.events[-1]["held"], "renewals, or a loss")
            assert {(event["held"], event["token"]) for event in stream.events} == {(True, token)}


@pytest.fixture
def holders(ns, released):
    with contextlib.ExitStack() as stack:
        yield Holders(ns, stack)


def test_holders_keep_their_tokens_through_optional_to_required_and_a_rotation(ns, system, holders, tmp_path):
    holders.add("old-a", "old-b", "old-c")
    change_to("optional")
    holders.add("new")
    holders.assert_kept()
    identity = tls.save_secret(ns, "zklock-identity", tmp_path / "identity")
    servers = tls.save_secret(system, tls.SECRET, tmp_path / "servers")
    client, peer = showing(identity / "keystore.pem"), showing(servers / "peer.pem")
    assert answering(system, NEW_SESSION) == answering(system, NEW_SESSION, client) == 3

    change_to("required")
    holders.assert_kept()
    assert answering(system, NEW_SESSION) == answering(system, ASK_FOR_VOTE) == 0
    assert answering(system, NEW_SESSION, client) == answering(system, ASK_FOR_VOTE, peer) == 3

    uid = ns.get("pods", "new")["metadata"]["uid"]
    (mounted,) = cluster.node_path(f"/var/lib/kubelet/pods/{uid}/volumes/kubernetes.io~secret").iterdir()
    with tls.curator_client(system, mounted, tmp_path) as curator:
        system.kubectl("annotate", "secret", tls.SECRET, "zklock.dev/rotate=now")
        tls.wait_done(system, "required", timeout=1200)
        assert curator.recipe("mutex", f"/legacy/{ns.name}").acquire().result(SLOW)
        assert "LOST" not in [event.what.upper() for event in curator.events]
    holders.assert_kept()
    assert answering(system, NEW_SESSION, client) == answering(system, ASK_FOR_VOTE, peer) == 0
    holders.add("last")


def test_holders_keep_their_tokens_straight_to_required_and_straight_back(ns, system, holders):
    holders.add("old-a", "old-b", "old-c")
    change_to("required")
    assert answering(system, NEW_SESSION) == answering(system, ASK_FOR_VOTE) == 0
    holders.add("new")
    holders.assert_kept()

    change_to("off")
    assert answering(system, NEW_SESSION) == answering(system, ASK_FOR_VOTE) == 3
    holders.assert_kept()
    assert list(ns.get("secrets", "zklock-identity")["data"]) == ["digest"]
    assert not system.get("secrets", tls.SECRET).get("data")


@pytest.mark.parametrize("released", ["required"], indirect=True)
def test_an_upgrade_and_a_rollback_under_tls_keep_the_certificates_and_every_holder(system, released, holders):
    def certificate():
        return system.get("secrets", tls.SECRET)["data"]["server.pem"]

    def settle():
        """A rotation would begin once all are available, and a rollback in the midst of it could cost the quorum."""
        system.kubectl("rollout", "status", "statefulset", "zklock-zookeeper", "--timeout=5m")
        system.kubectl("wait", "statefulset/zklock-zookeeper", "--for=jsonpath={.status.availableReplicas}=3")
        stays(lambda: tls.annotations(system)["zklock.dev/progress"] == "stage required: done", 5, interval=0.5)
        assert certificate() == before
        holders.assert_kept()

    holders.add("old-a", "old-b")
    tls.wait_done(system, "required")
    before = certificate()

    cluster.install("--reset-then-reuse-values")
    holders.add("new")
    settle()
    cluster.helm("rollback", cluster.SYSTEM, "--namespace", cluster.SYSTEM, "--wait", "--timeout=10m")
    settle()
