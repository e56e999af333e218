"""The bundled servers with their upkeeps: which may vote after a loss of disks, and how they find each other."""

import contextlib

import pytest

from faults.contest import ROLES
from faults.holders import LEASE, Holders
from faults.lab import Lab
from faults.server_pods import ServerPods
from harness import stays, wait_equal, wait_until
from harness.waiting import SLOW

HELD = {"startupz", "livez"}
# Many times as long as two running servers take to elect one of them.
ELECTION = 4


@pytest.fixture
def bundled(tmp_path):
    with ServerPods(tmp_path) as bundled:
        yield bundled


@pytest.fixture
def installed(bundled):
    start(*bundled.pods)
    wait_serving(*bundled.pods)
    return bundled


def start(*pods):
    for pod in pods:
        pod.start()


def wait_serving(*pods):
    for pod in pods:
        pod.server.wait_serving()


@contextlib.contextmanager
def session(pod):
    client = pod.server.kazoo()
    try:
        yield client
    finally:
        client.stop()
        client.close()


def commit(pod, path):
    with session(pod) as client:
        client.create(path)


def all_have(pods, path):
    wait_serving(*pods)
    for pod in pods:
        with session(pod) as client:
            client.sync("/")
            assert client.exists(path), pod.name


def assert_held(pod, reason):
    wait_until(lambda: reason in pod.upkeep.output(), f"{pod.name} to say: {reason}")
    assert pod.upkeep.passing() == HELD and not pod.server.command("srvr")


def assert_no_quorum(*pods):
    stays(lambda: not any(pod.server.mode() for pod in pods), ELECTION, interval=0.2)


def test_two_empty_servers_wait_for_the_third_and_then_copy_its_data(installed):
    # Between equals the higher id wins, so the one with the data has the lowest.
    away, *emptied = installed.pods
    commit(away, "/kept")
    away.delete()
    for pod in emptied:
        pod.delete(claim=True)
    start(*emptied)

    for pod in emptied:
        assert_held(pod, f"waits for {away.host_name}, whose data")
        assert "delete its volume claim" in pod.upkeep.output()
    assert_no_quorum(*emptied)

    away.start()
    all_have(installed.pods, "/kept")
    assert ["may vote" in pod.upkeep.output() for pod in installed.pods] == [False, True, False]


@pytest.mark.slow
def test_every_holder_outlasts_the_loss_of_the_leader_s_disk_and_then_a_restart_of_each_server(installed):
    hosts = {role: installed.network.add_host() for role in (*ROLES, "admin")}
    with Lab(installed.network, installed.ensemble, hosts) as lab:
        holders = Holders(lab)
        (leader,) = [pod for pod in installed.pods if pod.server.mode() == "leader"]
        for pod, claim in [(leader, True), *((pod, False) for pod in installed.pods)]:
            holders.settle()
            pod.delete(claim=claim)
            pod.start()
            wait_serving(*installed.pods)
        holders.keep(LEASE)
        holders.assert_undisturbed()
        lab.judge()


@pytest.mark.slow
def test_an_empty_server_and_one_that_lags_undo_no_commit_of_the_third(installed):
    lagging, emptied, away = installed.pods
    lagging.delete()
    wait_serving(emptied, away)
    commit(away, "/late")
    away.delete()
    emptied.delete(claim=True)

    start(lagging, emptied)
    wait_until(lambda: lagging.server.command("srvr"), "the lagging server to start", SLOW, 0.2)
    assert_held(emptied, f"waits for {away.host_name},")

    # As when a quorum is lost between the upkeep's look at it and the server's start.
    emptied.upkeep.kill()
    (emptied.server.directory / "tmp/paused").unlink()
    wait_until(lambda: emptied.server.command("srvr"), "the empty server to start", SLOW, 0.2)
    assert_no_quorum(lagging, emptied)

    away.start()
    all_have(installed.pods, "/late")


@pytest.mark.slow
def test_a_server_that_started_with_no_vote_is_restarted_for_one_and_keeps_it_through_a_crash(installed):
    first, second, third = installed.pods
    commit(third, "/kept")
    first.delete(claim=True)
    first.server.machine.nft("add rule ip faults in tcp dport 3888 drop", "add rule ip faults in tcp sport 3888 drop")
    wait_serving(second, third)
    first.start()
    wait_until(lambda: first.server.command("srvr"), "the empty server to start", SLOW, 0.2)

    second.delete(claim=True)
    wait_until(lambda: third.server.mode() is None, "the quorum to end")
    second.start()
    assert_held(second, "waits for the other two")
    wait_equal(first.upkeep.passing, {"startupz"})

    first.server.kill()
    first.server.start(wait=False)
    wait_until(lambda: first.server.command("srvr"), "the server to start again", SLOW, 0.2)
    assert "may vote" in first.upkeep.output() and first.upkeep.passing() == {"startupz", "livez"}

    # It has a vote and has never joined. With the data away, the other empty server must not get one.
    third.delete()
    first.delete()
    first.server.machine.nft("flush chain ip faults in")
    first.start()
    wait_until(lambda: first.server.command("srvr"), "the server to start a third time", SLOW, 0.2)
    assert_held(second, f"waits for {third.host_name},")

    third.start()
    all_have(installed.pods, "/kept")


@pytest.mark.slow
def test_a_server_that_crashed_before_it_stored_the_epoch_of_its_first_copy_starts_again(installed):
    pod, other, _ = installed.pods
    commit(other, "/kept")
    all_have(installed.pods, "/kept")
    pod.delete()
    (pod.server.data / "version-2/currentEpoch").write_text("0")
    pod.start()
    all_have([pod], "/kept")


@pytest.mark.slow
def test_running_servers_follow_a_peer_to_a_new_address_and_then_elect_a_leader_with_no_dns(installed):
    # The others are the ones who call the lowest id.
    moved, *others = installed.pods
    moved.delete()
    machine, address = moved.server.machine, "10.77.0.100"
    machine.ip(f"address add {address}/24 dev eth0")
    machine.nft(f"add rule ip faults in ip daddr {machine.address} tcp dport {{ 2888, 3888 }} reject")
    installed.publish(moved, address)
    moved.start()
    wait_serving(*installed.pods)

    (leader,) = [pod for pod in others if pod.server.mode() == "leader"]
    for pod in installed.pods:
        pod.dns.delay = None
    survivors = [pod for pod in installed.pods if pod is not leader]
    leader.delete()
    wait_until(lambda: any(pod.server.mode() == "leader" for pod in survivors), "another leader", 20, 0.2)
