"""Faults 1, 2 and 5: the network fails."""

import itertools

import pytest

from faults.ensemble import connect_string, machines, sleep_until_tick
from faults.lossy_proxy import Loss, LossyProxy
from faults.recorder import now
from harness import wait_until


@pytest.mark.parametrize("role", ["follower", "leader"])
@pytest.mark.slow
def test_fault_1_the_holder_s_server_is_cut_off_from_the_quorum(lab, role):
    server = lab.ensemble.with_role(role)
    rest = lab.ensemble.other_than(server)
    lab.ensemble.time_pings(0.9)
    lab.line_up(servers=lambda _, who: server.address if who == "holder" else connect_string(rest))

    # The worst moment for a follower's clients: the last ping came too late in its tick for rounding to add much to
    # their sessions, and the next is nearly due. A lease counted from the last committed write would overlap here.
    sleep_until_tick(0.3)
    lab.network.cut([server.machine], machines(rest))
    # The followers of a leader that is cut off sit out syncLimit before they elect another.
    lab.expect_handover(now(), timeout=45)
    wait_until(lambda: server.mode() is None, "the server to notice that it is alone")
    assert not any(lab.tokens("holder"))
    lab.recover()


@pytest.mark.parametrize("lost", ["requests", "replies", "requests and replies"])
def test_fault_2_the_holder_s_traffic_is_silently_dropped(lab, lost):
    lab.line_up()
    holder, servers = [lab.hosts["holder"]], machines(lab.ensemble.servers)
    if "requests" in lost:
        lab.network.drop(holder, servers)
    if "replies" in lost:
        lab.network.drop(servers, holder)

    lab.expect_handover(now())
    lab.expect_takeovers()
    assert not any(lab.tokens("holder"))
    lab.recover()


@pytest.mark.parametrize("lost", ["reply", "request"])
@pytest.mark.parametrize("operation", ["create", "delete"])
@pytest.mark.slow
def test_fault_5_a_create_or_a_delete_goes_unanswered_and_leaves_no_leftover(lab, operation, lost):
    proxies = {}

    def behind_a_proxy(contest, role):
        if role != "holder":
            return None
        with lab.hosts[role].entered():
            server = next(followers)
            proxies[contest] = LossyProxy((server.host, server.port))
        lab.cleanup.callback(proxies[contest].close)
        return proxies[contest].address

    def lose_one(contest):
        for silently in (False, True):
            loss = proxies[contest].arm(Loss(operation, lost, silently))
            wait_until(lambda loss=loss: contest.go_round() or loss.struck.is_set(), f"{contest.lock} to {operation}")
        contest.go_round()
        # An expiry would have swept up any leftover, and the test would show nothing.
        assert contest["holder"].sidecar.metrics()["zklock_session_losses_total"] == 0

    followers = itertools.cycle(lab.ensemble.other_than(lab.ensemble.with_role("leader")))
    lab.line_up(servers=behind_a_proxy)
    lab.each(lose_one)
