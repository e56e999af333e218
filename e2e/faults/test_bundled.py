"""An ensemble with the chart's settings, under holders with the default timeout."""

import contextlib
import signal

import pytest

from faults import stalling_disk
from faults.contest import ROLES, TAKEOVERS
from faults.ensemble import Ensemble, machines
from faults.holders import DEFAULT_TIMEOUT, LEASE, Holders
from faults.network import Network
from faults.recorder import now
from harness import wait_equal, wait_until
from harness.bundled import Upkeep, chart_config

# Of every disk at once, that docs/ensemble.md says holders outlast.
LONGEST_STALL = 4
UPKEEP_PORT = 2180


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    directory = tmp_path_factory.mktemp("bundled")
    with contextlib.closing(Network()) as network:
        ensemble = Ensemble(directory, network, chart_config())
        stalling_disk.fit(ensemble.servers, directory)
        try:
            yield network, ensemble, {role: network.add_host() for role in (*ROLES, "admin")}
        finally:
            ensemble.kill()


@contextlib.contextmanager
def frozen(server):
    """Its host still accepts connections for it."""
    server.process.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.signal(signal.SIGCONT)


@contextlib.contextmanager
def unplugged(lab, server):
    lab.network.cut([server.machine], [*machines(lab.ensemble.other_than(server)), *lab.hosts.values()])
    try:
        yield
    finally:
        lab.network.heal()


@pytest.mark.parametrize("how", ["unplugged", "frozen"])
def test_every_holder_outlasts_a_silent_leader(lab, how):
    holders = Holders(lab)
    holders.settle()
    leader = lab.ensemble.with_role("leader")
    with frozen(leader) if how == "frozen" else unplugged(lab, leader):
        holders.keep(LEASE + 1)
        assert {server.mode() for server in lab.ensemble.other_than(leader)} == {"leader", "follower"}
        holders.assert_undisturbed()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["cut off", "frozen", "killed"])
def test_a_holder_that_goes_silent_with_the_leader_is_taken_over(lab, how):
    lab.timeout = DEFAULT_TIMEOUT
    lab.line_up(TAKEOVERS)
    places = [contest.waiting_token("next") for contest in lab.contests]
    leader, holders = lab.ensemble.with_role("leader"), [contest["holder"].sidecar for contest in lab.contests]

    with frozen(leader) if how == "frozen" else unplugged(lab, leader):
        struck = now()
        if how == "cut off":
            lab.network.cut([lab.hosts["holder"]], machines(lab.ensemble.servers))
        else:
            for sidecar in holders:
                sidecar.process.signal(signal.SIGSTOP if how == "frozen" else signal.SIGKILL)
        lab.expect_handover(struck)
        lab.expect_takeovers()
        assert lab.tokens("next") == places

    for sidecar in holders:
        if how == "killed":
            sidecar.start()
        sidecar.process.signal(signal.SIGCONT)
    lab.recover()


@pytest.mark.slow
def test_every_holder_outlasts_one_stalled_disk_and_a_stall_of_all_that_forces_an_election(lab):
    holders = Holders(lab)
    for role in "follower", "leader":
        holders.settle()
        with stalling_disk.stalled([lab.ensemble.with_role(role)]):
            holders.keep(LEASE + 1)
        lab.ensemble.start()

    def epoch():
        return int(lab.ensemble.with_role("leader").last_zxid(), 16) >> 32

    holders.settle()
    before, leader = epoch(), lab.ensemble.with_role("leader")
    with stalling_disk.stalled(lab.ensemble.servers):
        stalled = now()
        wait_until(lambda: leader.mode() is None, "the leader to give up on its followers")
        holders.keep(LONGEST_STALL - (now() - stalled) / 1000)
    holders.keep(LEASE)
    assert epoch() > before
    holders.assert_undisturbed()


@pytest.mark.slow
def test_the_probes_fail_a_server_that_hangs_or_is_left_out_but_restart_nobody_for_a_lost_quorum(lab):
    servers = lab.ensemble.servers
    peers = ",".join(f"{server.host}:{UPKEEP_PORT}" for server in servers)

    def start_upkeep(server):
        log = lab.directory / f"upkeep-{server.myid}.log"
        # Nothing listens at the first address, as in a pod whose server takes plaintext on its client port.
        ports = f"127.0.0.1:2182,{server.address}"
        upkeep = Upkeep(server, log, UPKEEP_PORT, server.machine.entered, peers=peers, server=ports)
        return lab.cleanup.enter_context(upkeep)

    upkeeps = {server: start_upkeep(server) for server in servers}
    healthy, waiting, left_out = {"startupz", "readyz", "livez"}, {"startupz", "livez"}, {"startupz"}
    for upkeep in upkeeps.values():
        wait_equal(upkeep.passing, healthy)
    assert sorted(upkeep.metric("leader") for upkeep in upkeeps.values()) == [0, 0, 1]

    odd = lab.ensemble.with_role("follower")
    with frozen(odd):
        wait_equal(upkeeps[odd].passing, set())

    odd.machine.nft("add rule ip faults in tcp dport { 2888, 3888 } drop")
    odd.machine.nft("add rule ip faults in tcp sport { 2888, 3888 } drop")
    try:
        wait_equal(upkeeps[odd].passing, left_out)
        assert upkeeps[odd].metric("serving") == 0
        dead, survivor = lab.ensemble.other_than(odd)
        assert upkeeps[survivor].passing() == healthy

        dead.kill()
        for server in odd, survivor:
            wait_equal(upkeeps[server].passing, waiting)
    finally:
        odd.machine.nft("flush chain ip faults in")
