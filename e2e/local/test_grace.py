"""Streams and holds that ask for a grace go on being promised while the lock is releasing. No others are."""

from harness import boot_time, stays, wait_until
from harness.checks import granted, granted_at, join, line_up, problem, promised_until

# A grace ends at the first gap in its promises. At this timeout each has at least 2.6 s left when it is renewed.
TIMEOUT = 6


def renewed_in_grace(stream, past):
    """Waits until the stream, while releasing, has been promised more than it ever could have been at `past`."""
    while (event := stream.next(state="releasing"))["validUntilBootMs"] < (past + TIMEOUT) * 1000:
        assert event["held"], event
    return event


def test_only_the_stream_that_asked_is_promised_more_and_closing_it_hands_over(site):
    site.define(session_timeout=f"{TIMEOUT}s")
    holder, waiter = line_up(site, "a", "b")
    plain, patient = holder.watch(), holder.stream(holder.route("/watch?grace=10m"))
    plain.next(held=True)
    token = patient.next(held=True)["token"]
    holder.step_down()

    event = renewed_in_grace(patient, boot_time())
    assert (event["token"], event["reason"]) == (token, "SteppedDown")
    assert not any(event["held"] for event in plain.events if event["state"] == "releasing")
    assert not holder.status("1s")["held"]
    assert not holder.stream(holder.route("/watch?grace=10m")).next()["held"]
    assert not waiter.held()
    patient.close()
    waiter.wait_held()


def test_a_stream_that_stays_open_loses_the_lock_when_its_grace_is_over(site):
    site.define(session_timeout=f"{TIMEOUT}s")
    holder, waiter = line_up(site, "a", "b")
    stream, next_holder = holder.stream(holder.route(f"/watch?grace={TIMEOUT}s")), waiter.watch()
    stream.next(held=True)
    stepped_down = holder.step_down()
    stream.next(held=False)
    assert granted_at(next_holder) >= promised_until(*stream.events) > stepped_down.sent + TIMEOUT - 0.1
    assert promised_until(*stream.events) <= stepped_down.received + TIMEOUT


def test_a_hold_keeps_all_its_locks_through_the_grace_that_one_of_them_began(site):
    for name in ("job", "other"):
        site.define(name, session_timeout=f"{TIMEOUT}s")
    sidecar = site.sidecar("a")
    # The grace must reach a timeout past the answer to the revocation, which may come late.
    stream = sidecar.hold_stream("job", "other", grace=f"{TIMEOUT + 3}s")
    token = stream.next(held=True)["locks"][0]["token"]
    waiters = [join(sidecar, "job"), join(sidecar, "other")]
    sidecar.revoke(token, "job").expect(200)

    assert renewed_in_grace(stream, boot_time())["reason"] == "Revoked"
    stream.next(held=False)
    assert min(map(granted_at, waiters)) >= promised_until(*stream.events)


def test_a_hold_without_a_stream_renews_its_ttl_in_the_grace_and_ends_when_a_lock_is_lost(site):
    for name in ("job", "other"):
        site.define(name, session_timeout=f"{TIMEOUT}s")
    sidecar = site.sidecar("a")
    hold = sidecar.hold("job", "other", grace="10m")
    waiter = join(sidecar, "job")
    hold.renew(ttl="3s").expect(200)
    sidecar.revoke(hold.body["locks"][0]["token"], "job").expect(200)

    def in_grace():
        body = hold.renew().expect(200)
        return body["held"] and body["state"] == "releasing" and not waiter.events

    wait_until(in_grace)
    stays(in_grace, TIMEOUT)
    problem(hold.downgrade(), 409, "Revoked")
    queue = site.path("other", "queue")
    site.zk.delete(f"{queue}/{site.children(queue)[0]}")
    granted(waiter)
    problem(hold.get(), 404, "HoldNotFound")


def test_an_owner_reenters_during_its_grace_and_keeps_the_lock_until_its_last_hold_is_over(site):
    for name in ("job", "other"):
        site.define(name, session_timeout=f"{TIMEOUT}s")
    sidecar = site.sidecar("a")
    outer = sidecar.hold_stream("job", owner="me", grace="10m")
    token = outer.next(held=True)["locks"][0]["token"]
    waiter = join(sidecar, "job")
    sidecar.revoke(token, "job").expect(200)
    outer.next(state="releasing", held=True)

    brief = sidecar.hold("job", "other", owner="me", timeout="0s")
    assert (brief.body["state"], brief.body["reason"], brief.body["held"]) == ("releasing", "Revoked", True)
    assert brief.body["locks"][0]["token"] == token
    brief.release()
    problem(sidecar.acquire("job", owner="another", timeout="0s"), 409, "Queued")

    inner = sidecar.hold_stream("job", owner="me")
    assert inner.next(held=True)["locks"][0]["token"] == token
    outer.close()
    renewed_in_grace(inner, boot_time())
    assert not waiter.events
    inner.close()
    granted(waiter)


def test_reentering_does_not_prolong_a_grace(site):
    site.define(session_timeout=f"{TIMEOUT}s")
    sidecar = site.sidecar("a")
    outer = sidecar.hold_stream("job", owner="me", grace=f"{TIMEOUT}s")
    token = outer.next(held=True)["locks"][0]["token"]
    waiter = join(sidecar, "job")
    sidecar.revoke(token, "job").expect(200)
    outer.next(state="releasing", held=True)
    latest_end = boot_time() + TIMEOUT

    inner = sidecar.hold_stream("job", owner="me", grace="10m")
    assert inner.next(held=True)["locks"][0]["token"] == token
    outer.close()
    inner.next(held=False)
    assert promised_until(*inner.events) <= min(latest_end, granted_at(waiter))
    problem(sidecar.acquire("job", owner="me", timeout="0s"), 409, "Queued")


def test_a_bad_grace_is_refused(site):
    site.define()
    sidecar = site.sidecar("a", lock="job")
    problem(sidecar.get(sidecar.route("/watch?grace=30")), 400, "InvalidRequest", "grace")
    problem(sidecar.acquire("job", grace="-1s"), 400, "InvalidRequest", "grace")
