"""A `held` answer is a promise, and a node outlives its promises."""

import signal

import pytest

from harness import boot_time, stays, wait_until
from harness.checks import A_WHILE, granted, granted_at, join, line, line_up, problem, promised_until

pytestmark = pytest.mark.smoke


def step_down(site, holder):
    assert holder.step_down().status in (200, 202)


def terminate(site, holder):
    holder.process.signal(signal.SIGTERM)


def revoke(site, holder):
    holder.revoke(holder.status()["token"]).expect(200)


endings = pytest.mark.parametrize(
    ("end", "reason"), [(step_down, "SteppedDown"), (terminate, "ShuttingDown"), (revoke, "Revoked")]
)


def test_a_poll_is_promised_half_a_second_unless_it_asks_for_another_length(site):
    site.define()
    (a,) = line_up(site, "a")
    assert 0 < a.status(None)["validForMs"] <= 500
    assert 500 < a.status("2s")["validForMs"] <= 2000
    assert 2000 < a.status("1h")["validForMs"] < 10_000
    assert a.get(a.route("/held?for=0s")).expect(200)["validForMs"] == 0


def test_the_two_spellings_of_a_promise_agree(site):
    site.define()
    (a,) = line_up(site, "a")
    response = a.get(a.route("?for=1s"))
    made_at = (response.json["validUntilBootMs"] - response.json["validForMs"]) / 1000
    assert response.sent - 0.002 <= made_at <= response.received + 0.002


def test_a_stream_and_a_hold_are_promised_the_whole_lease(site):
    site.define()
    (a,) = line_up(site, "a")
    assert 2000 < a.watch().next(held=True)["validForMs"] < 10_000
    assert 2000 < a.hold({"name": "job", "key": "k"}).body["validForMs"] < 10_000


@endings
def test_the_next_is_granted_only_once_a_polled_promise_has_run_out(site, end, reason):
    site.define()
    a, b = line_up(site, "a", "b")
    successor, promise = b.watch(), a.status("3s")
    a.status("1ms")
    end(site, a)
    a.wait_for(state="releasing", reason=reason)
    late = a.get(a.route("/held?for=1h")).expect(503)
    assert (late["held"], late["validForMs"], late["token"]) == (False, 0, promise["token"])
    assert granted_at(successor) >= promised_until(promise)
    assert b.wait_held() > int(promise["token"])


@endings
def test_a_stream_that_stays_open_keeps_the_lock_to_the_end_of_its_promise_and_no_longer(site, end, reason):
    site.define(session_timeout="6s")
    a, b = line_up(site, "a", "b")
    watch, successor = a.watch(), b.watch()
    watch.next(held=True)
    end(site, a)
    assert watch.next(state="releasing", reason=reason)["validForMs"] == 0
    assert granted_at(successor) >= promised_until(*watch.events)


@endings
def test_closing_the_last_stream_hands_its_promise_back(site, end, reason):
    site.define()
    a, b = line_up(site, "a", "b")
    first, second, successor = a.watch(), a.watch(), b.watch()
    for watch in (first, second):
        watch.next(held=True)
    end(site, a)
    second.next(state="releasing", reason=reason)
    first.close()
    stays(lambda: not b.held(), A_WHILE)
    second.close()
    assert granted_at(successor) < promised_until(*second.events)


def test_a_holder_that_is_cut_off_stops_answering_held_before_the_next_is_granted(site):
    site.define(session_timeout="4s")
    proxy = site.proxy()
    (a,), (b,) = line_up(site, "a", servers=proxy.address), line_up(site, "b")
    watch, successor = a.watch(), b.watch()
    watch.next(held=True)
    proxy.drop()
    polls = []
    wait_until(lambda: polls.append(a.status("1h")) or not polls[-1]["held"])
    watch.next(held=False)
    assert granted_at(successor) >= promised_until(*polls, *watch.events)
    assert not a.held()


def test_a_lapsed_lease_is_not_revived_though_the_session_survives(site):
    site.define(session_timeout="6s")
    proxy = site.proxy()
    (a,) = line_up(site, "a", servers=proxy.address)
    watch = a.watch()
    first = watch.next(held=True)
    wait_until(lambda: boot_time() > promised_until(first))
    # The server still hears from the sidecar, and so keeps the session, but the sidecar gets no proof of that.
    proxy.drop(requests=False)
    watch.next(held=False)
    proxy.heal()
    assert int(watch.next(held=True)["token"]) > int(first["token"])
    assert line(a) == (["a"], [])


def test_step_down_rejoins_at_the_back_and_one_stream_sees_both_grants(site):
    site.define(session_timeout="6s")
    a, b, c = line_up(site, "a", "b", "c")
    watch = a.watch()
    first = int(watch.next(held=True)["token"])
    for holder, after in ((a, (["b"], ["c", "a"])), (b, (["c"], ["a", "b"])), (c, (["a"], ["b", "c"]))):
        holder.wait_held()
        step_down(site, holder)
        wait_until(lambda: line(a) == after)  # noqa: B023
    watch.next(state="waiting")
    assert int(watch.next(held=True)["token"]) > first


def test_a_lone_holder_that_steps_down_is_granted_again_with_a_new_token(site):
    site.define()
    (a,) = line_up(site, "a")
    token = a.wait_held()
    step_down(site, a)
    assert a.wait_held() > token


def test_a_waiter_cannot_step_down(site):
    site.define()
    a, b, _ = line_up(site, "a", "b", "c")
    problem(b.step_down(), 409, "NotHeld")
    assert line(a) == (["a"], ["b", "c"])


def test_after_sigterm_it_takes_no_new_hold_and_exits_with_its_nodes_gone(site):
    site.define()
    site.define("other")
    (b,), (a,) = line_up(site, "b"), line_up(site, "a")
    b.hold({"name": "job", "key": "busy"})
    holding, waiting = join(a, "other"), join(a, {"name": "job", "key": "busy"})
    granted(holding)
    terminate(site, a)
    holding.next(state="releasing", reason="ShuttingDown")
    problem(a.acquire({"name": "job", "key": "free"}), 503, "ShuttingDown")
    assert wait_until(lambda: waiting.status) == 503
    holding.close()
    assert a.process.wait() == 0
    assert [line(b), line(b, key="busy"), line(b, "other")] == [(["b"], []), (["b"], []), ([], [])]


def test_sigterm_ends_it_though_zookeeper_cannot_be_reached(site):
    site.define(session_timeout="4s")
    proxy = site.proxy()
    (a,) = line_up(site, "a", servers=proxy.address)
    proxy.drop()
    assert a.process.terminate() == 0
