"""The next waiter deletes a silent holder's node once its promises are over, if that holder allows it."""

import pytest

from faults.proxied import TIMEOUT, ProxiedContest, Session
from faults.recorder import now
from harness import stays, wait_equal, wait_until
from harness.checks import line, renewals
from local.running import Run, assert_ended_before, stubborn

slow = pytest.mark.slow


@pytest.mark.parametrize("how", ["cut off", pytest.param("frozen", marks=slow), pytest.param("killed", marks=slow)])
@pytest.mark.parametrize("key", [None, pytest.param("a/b", marks=slow)], ids=["declared", "hold"])
def test_a_silent_holder_is_taken_over_and_comes_back_behind_the_waiters(site, key, how):
    with ProxiedContest(site, key) as contest:
        contest.add("holder", takeover=True)
        contest.add("next", "last")
        session = Session(site, contest["holder"].sidecar)
        places = {role: contest.waiting_token(role) for role in ("next", "last")}

        contest.silence("holder", how)
        assert contest.granted("next") == places["next"]
        assert session.lives() and renewals(site) == []
        contest.revive("holder")
        assert (contest["next"].takeovers(), contest["last"].takeovers()) == (1, 0)
        wait_equal(contest.queue, ["next", "last", "holder"])
        assert contest.waiting_token("last") == places["last"]

        # A node that is missing from a living session is otherwise a sign of lost data.
        assert contest["holder"].sidecar.metrics()["zklock_session_losses_total"] == 0
        for role in places:
            contest[role].recorder.obliging = True
            contest[role].sidecar.process.terminate()
        assert contest.granted("holder") > places["last"]
        assert "Settling" not in {event.get("reason") for event in contest["holder"].recorder.events()}
        assert "Settling" not in contest["holder"].sidecar.process.output()


def test_a_wrapped_command_is_dead_before_its_sidecar_is_taken_over(site):
    site.define(session_timeout=f"{TIMEOUT}s")
    proxy = site.proxy()
    holder, waiter = (
        site.sidecar("a", lock="job", attached=True, servers=proxy.address),
        site.sidecar("b", lock="job", attached=True),
    )
    run = stubborn(site, holder)
    standby = Run(site, waiter, "note started; sleep 600")
    standby.said("Queued")
    proxy.drop()
    assert_ended_before(run, standby)
    assert waiter.takeovers() == 1


@pytest.mark.parametrize(
    "flags", [{}, pytest.param({"attached": True, "takeover": "false"}, marks=slow)], ids=["by default", "turned off"]
)
def test_a_holder_without_the_takeover_keeps_its_node_until_its_session_expires(site, flags):
    with ProxiedContest(site) as contest:
        holder = site.sidecar("holder", lock="job", **flags)
        Run(site, holder, "work command").noted("command")
        session = Session(site, holder)
        contest.add("next", takeover=True)
        holder.process.kill()
        contest.granted("next")
        assert not session.lives() and contest["next"].takeovers() == 0


@slow
def test_a_silent_waiter_keeps_its_node_until_its_session_expires_even_when_its_turn_has_come(site):
    with ProxiedContest(site) as contest:
        contest.add("holder", "next", "last", takeover=True)
        session = Session(site, contest["next"].sidecar)
        contest.silence("next")
        contest.oblige(True)
        contest["holder"].step_down()
        contest.granted("last")
        assert not session.lives() and contest["last"].takeovers() == 0


@slow
@pytest.mark.parametrize("how", ["the holder stepped down", "the holder was taken over", "the waiter ahead left"])
def test_a_waiter_that_joined_third_takes_over_once(site, how):
    with ProxiedContest(site) as contest:
        contest.add("holder", "next", "last", takeover=True)
        place = contest.waiting_token("last")
        ahead = "holder" if how == "the waiter ahead left" else "next"
        if how == "the holder stepped down":
            contest["holder"].recorder.obliging = True
            contest["holder"].step_down()
        elif how == "the holder was taken over":
            contest.silence("holder")
        else:
            contest["next"].sidecar.process.terminate()
        contest.granted(ahead)
        wait_until(lambda: renewals(site))

        contest.silence(ahead)
        assert contest.granted("last") == place
        assert contest["last"].takeovers() == 1


@slow
def test_one_that_joins_after_the_holder_went_silent_takes_over(site):
    with ProxiedContest(site, session_timeout="20s") as contest:
        contest.add("holder", takeover=True)
        wait_until(lambda: renewals(site))
        contest.silence("holder")
        contest.add("next")
        contest.granted("next")
        assert contest["next"].takeovers() == 1


def test_the_delay_follows_a_takeover_and_not_a_release(site):
    # Longer than a test waits for anything, so a grant shows that no delay was applied.
    with ProxiedContest(site, lock_delay="10m") as contest:
        contest.add("holder", "next", "last", takeover=True)
        (released,) = wait_until(lambda: renewals(site))
        contest["holder"].recorder.obliging = True
        contest["holder"].step_down()
        contest.granted("next")
        assert released not in wait_until(lambda: renewals(site))
        assert contest["next"].takeovers() == 0

        contest.silence("next")
        contest["last"].sidecar.wait_for(held=False, reason="LockDelay")
        assert contest["last"].takeovers() == 1
        contest.redefine(lock_delay=None)
        contest.granted("last")


@slow
def test_the_whole_delay_runs_from_the_takeover(site):
    with ProxiedContest(site, lock_delay="5s") as contest:
        contest.add("holder", "next", takeover=True)
        contest.silence("holder")
        asked = [now()]
        wait_until(lambda: asked.append(now()) or "holder" not in line(contest["next"].sidecar)[0])
        contest.granted("next")
        (grant,) = contest.grants_since(asked[0], "next")
        assert grant.start >= asked[-2] + 5000
        assert contest["next"].takeovers() == 1


@slow
def test_a_holder_in_its_grace_is_taken_over_only_once_it_is_silent(site):
    with ProxiedContest(site) as contest:
        contest.graces["holder"] = "10m"
        contest.add("holder", "next", takeover=True)
        token = contest.granted("holder")
        contest["holder"].step_down()
        wait_until(lambda: contest["holder"].recorder.latest()["state"] == "releasing")
        stays(lambda: contest["holder"].token() == token, TIMEOUT)

        contest.silence("holder", "cut off")
        contest.granted("next")
        assert contest["next"].takeovers() == 1


@slow
@pytest.mark.parametrize(("silent", "healthy"), [("holder", "sharer"), ("sharer", "holder")])
def test_only_the_silent_holder_of_a_semaphore_is_taken_over(site, silent, healthy):
    with ProxiedContest(site, mode="semaphore", permits=2) as contest:
        contest.add("sharer", "holder", "next", "last", takeover=True)
        token = contest.granted(healthy)
        contest.silence(silent)
        contest.granted("next")
        assert contest["next"].takeovers() + contest["last"].takeovers() == 1
        stays(lambda: contest[healthy].token() == token and not contest["last"].token(), TIMEOUT)
        assert contest.queue() == [healthy, "next", "last"]


@slow
@pytest.mark.parametrize(("old", "new"), [(20, 8), (8, 20)], ids=["lowered", "raised"])
@pytest.mark.parametrize("silent", ["before", "just after", "long after"])
def test_a_takeover_outwaits_the_promises_of_either_timeout(site, old, new, silent):
    with ProxiedContest(site, session_timeout=f"{old}s") as contest:
        contest.add("holder", "next", takeover=True)
        token = contest.granted("holder")
        if silent == "before":
            contest.silence("holder", "cut off")
        contest.redefine(session_timeout=f"{new}s")
        if silent == "long after":
            stays(lambda: contest["holder"].token() == token, max(old, new))
        contest.silence("holder", "cut off")
        contest.granted("next")
        assert contest["next"].takeovers() == 1
