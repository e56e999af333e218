"""Servers that are too old, alone and in an ensemble that is being upgraded."""

import os

import pytest

from harness import Site, ZooKeeper, in_background, stays, wait_until, zklock
from harness.checks import A_WHILE, granted, join, problem

pytestmark = pytest.mark.slow

LEAST = "ZooKeeper 3.6 or later"


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    with ZooKeeper(tmp_path_factory.mktemp("old"), version="3.5.10") as server:
        yield server


def test_the_shared_server_has_the_version_that_was_asked_for(zookeeper):
    assert zookeeper.running_version().startswith(os.environ.get("ZKLOCK_ZOOKEEPER") or "3.9.")


def test_every_command_refuses_an_old_server_at_once_and_names_the_least_version(old):
    for command in ("define", "retire"):
        before = int(old.last_zxid(), 16)
        done = zklock(command, "job", "--servers", old.address)
        assert done.returncode != 0 and LEAST in done.stderr and old.address in done.stderr, done.stderr
        # Each attempt opens a session, which is a transaction. Trying for ten seconds would open dozens.
        assert int(old.last_zxid(), 16) - before < 10

    with Site(old) as site:
        sidecar = site.sidecar("a", lock="job")
        assert LEAST in sidecar.wait_for(held=False, reason="ZooKeeperError")["message"]
        # With no timeout, a hold would otherwise wait for ever.
        problem(sidecar.acquire("job"), 503, "ZooKeeperError", LEAST)
        problem(sidecar.get(sidecar.route("/queue")), 503, "ZooKeeperError", LEAST)
        assert site.zk.exists("/zklock") is None


def test_old_servers_are_passed_over_while_a_newer_one_answers(site, old):
    servers = ",".join([*(site.proxy(old).address for _ in range(3)), site.zookeeper.address])
    site.define(servers=servers)
    for name in "abc":
        site.sidecar(name, servers=servers).hold({"name": "job", "key": name})


def test_a_waiting_hold_outlasts_a_spell_in_which_only_an_old_server_answers(site, old):
    site.define()
    hold = site.sidecar("a").hold("job")
    balancer = site.proxy()
    b = site.sidecar("b", servers=balancer.address)
    waiter = join(b)

    balancer.redirect(old)
    wait_until(lambda: LEAST in b.process.output())
    answered = in_background(granted, waiter)
    stays(lambda: not answered.done(), A_WHILE)

    balancer.redirect(site.zookeeper)
    hold.release()
    assert answered.result() > int(hold.token)
