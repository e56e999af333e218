"""Sidecars with the takeover share a queue with the release, Curator and Kazoo, which know nothing of it."""

import pytest

from faults.proxied import TIMEOUT, ProxiedContest, Session
from harness import stays, wait_until
from harness.checks import A_WHILE, renewals
from interop.rivals import RECIPES

pytestmark = pytest.mark.slow

KINDS = {
    "exclusive": {},
    "keyed": {"key": "a/b"},
    "delayed": {"lock_delay": "1s"},
    "semaphore": {"mode": "semaphore", "permits": 2},
}


@pytest.fixture
def path(site):
    return f"/{site.namespace}/locks/job"


@pytest.fixture(params=KINDS)
def contest(site, request):
    with ProxiedContest(site, **KINDS[request.param]) as contest:
        if "sharer" in contest.mode.roles:
            contest.add("sharer", released=True)
        yield contest


def test_a_released_holder_keeps_its_node_until_its_session_expires(site, contest):
    contest.add("holder", released=True)
    contest.add("next", takeover=True)
    session = Session(site, contest["holder"].sidecar)
    contest.silence("holder")
    wait_until(lambda: "holder" not in contest.queue())
    assert not session.lives()
    contest.granted("next")
    assert contest["next"].takeovers() == 0


def test_a_released_waiter_keeps_its_place_through_a_takeover_and_then_all_take_turns(contest):
    contest.add("holder", "next", takeover=True)
    contest.add("last", released=True)
    place = contest.waiting_token("last")
    contest.silence("holder", "cut off")
    contest.granted("next")
    assert contest["next"].takeovers() == 1
    assert contest.waiting_token("last") == place
    contest.revive("holder")
    contest.go_round()
    contest.go_round()


def test_a_released_waiter_follows_a_silent_holder_that_it_cannot_take_over(contest):
    contest.add("holder", takeover=True)
    contest.add("next", released=True)
    contest.add("last", takeover=True)
    place = contest.waiting_token("next")
    contest.silence("holder", "frozen")
    assert contest.granted("next") == place
    stays(lambda: not contest["last"].token(), A_WHILE)
    contest.revive("holder")
    contest.go_round()


@pytest.mark.parametrize("library", ["curator", "kazoo"])
def test_a_foreign_holder_keeps_its_node_until_its_session_expires(site, path, request, library):
    with ProxiedContest(site, path=path, recipe=library) as contest:
        proxy, bystander = site.proxy(), f"/{site.namespace}/bystander"
        if library == "curator":
            client = request.getfixturevalue("curator").client(proxy.address, TIMEOUT)
            site.cleanup.callback(client.close)
            assert all(client.recipe("mutex", each).acquire().result() for each in (path, bystander))
        else:
            client = proxy.kazoo(timeout=TIMEOUT)
            site.cleanup.callback(client.close)
            site.cleanup.callback(client.stop)
            assert all(client.Lock(each).acquire() for each in (path, bystander))
        site.cleanup.callback(proxy.heal)
        contest.add("next", takeover=True)
        proxy.drop()
        contest.granted("next")
        assert site.children(bystander) == [] and contest["next"].takeovers() == 0


@pytest.mark.parametrize("recipe", ["InterProcessMutex", "InterProcessSemaphoreV2", "LeaderLatch", "KazooLock"])
def test_a_foreign_waiter_keeps_its_place_through_a_takeover(site, rivals, recipe):
    with ProxiedContest(site, path=rivals.path, **RECIPES[recipe]) as contest:
        rivals.define(recipe)
        contest.add("holder", "next", takeover=True)
        theirs = rivals.theirs()
        wait_until(lambda: renewals(site))
        contest.silence("holder", "cut off")
        contest.granted("next")
        assert contest["next"].takeovers() == 1
        contest.revive("holder")
        contest["holder"].sidecar.wait_for(reason="Queued")
        stays(lambda: not theirs.holds(), A_WHILE)

        contest.oblige(True)
        contest["next"].step_down()
        wait_until(theirs.holds)
        stays(lambda: not contest["holder"].token() and not contest["next"].token(), A_WHILE)
        theirs.release()
        contest.granted("holder")
