"""Rotating the bundled ensemble's certificates and changing its mode, under running holders."""

import pytest

from kubernetes import cluster, tls
from kubernetes.ensemble import Holders
from kubernetes.namespace import SLOW
from kubernetes.tls import ASK_FOR_VOTE, NEW_SESSION, answering, showing

pytestmark = [pytest.mark.disruptive, pytest.mark.slow, pytest.mark.timeout(1500)]


def change_to(mode):
    cluster.install(f"--set=zookeeper.bundled.tls={mode}", tls.QUICK_DELIVERY, "--timeout=15m")


def test_holders_keep_their_tokens_through_a_rotation_and_on_to_optional_and_off(ns, system, tmp_path):
    with tls.uninstalled(), tls.hurried(ns):
        change_to("required")
        holders = Holders(ns, 2, cluster.nodes())

        def callers(name):
            identity = tls.save_secret(ns, "zklock-identity", tmp_path / f"{name}-identity")
            servers = tls.save_secret(system, tls.SECRET, tmp_path / f"{name}-servers")
            return showing(identity / "keystore.pem"), showing(servers / "peer.pem")

        client, peer = callers("old")
        assert answering(system, NEW_SESSION, client) == answering(system, ASK_FOR_VOTE, peer) == 3
        uid = ns.get("pods", "job0-a")["metadata"]["uid"]
        (mounted,) = cluster.node_path(f"/var/lib/kubelet/pods/{uid}/volumes/kubernetes.io~secret").iterdir()
        with tls.curator_client(system, mounted, tmp_path) as curator:
            system.kubectl("annotate", "secret", tls.SECRET, "zklock.dev/rotate=now")
            tls.wait_done(system, "required", timeout=900)
            assert curator.recipe("mutex", f"/legacy/{ns.name}").acquire().result(SLOW)
            assert "LOST" not in [event.what.upper() for event in curator.events]
        holders.assert_kept(0)
        assert answering(system, NEW_SESSION, client) == answering(system, ASK_FOR_VOTE, peer) == 0

        change_to("optional")
        client, _ = callers("new")
        assert answering(system, NEW_SESSION) == answering(system, NEW_SESSION, client) == 3
        holders.assert_kept(0)

        change_to("off")
        assert answering(system, NEW_SESSION) == answering(system, ASK_FOR_VOTE) == 3
        holders.assert_kept()
        assert not {"ca.crt", "tls.crt", "tls.key", "keystore.pem"} & set(ns.get("secrets", "zklock-identity")["data"])
        assert not system.get("secrets", tls.SECRET).get("data")
