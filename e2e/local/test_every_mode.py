"""The contract that every kind of lock keeps."""

import itertools
import time
from dataclasses import dataclass, field

import pytest

from harness import Hold, in_background, stays, wait_until
from harness.checks import A_WHILE, granted, granted_at, join, length, line, problem, promised_until

pytestmark = pytest.mark.smoke


@dataclass
class Kind:
    options: dict = field(default_factory=dict)
    key: str | None = None

    @property
    def permits(self):
        return self.options.get("permits", 1)

    @property
    def entry(self):
        return {"name": "job"} if self.key is None else {"name": "job", "key": self.key}

    def fill(self, sidecar):
        """Takes all but one of the permits, so that the rest of a test sees a lock for one."""
        return [sidecar.hold(self.entry) for _ in range(self.permits - 1)]

    def waiters(self, sidecar):
        return line(sidecar, key=self.key)[1]


KINDS = {
    "exclusive": Kind(),
    "read-write": Kind({"mode": "read-write"}),
    "semaphore": Kind({"mode": "semaphore", "permits": 3}),
    "keyed": Kind(key="a/b"),
    "delayed": Kind({"lock_delay": "10m"}),
    "curator-semaphore": Kind({"mode": "semaphore", "permits": 3, "recipe": "curator"}),
    "kazoo-read-write": Kind({"mode": "read-write", "recipe": "kazoo"}),
}


@pytest.fixture(params=KINDS)
def kind(request, site):
    kind = KINDS[request.param]
    site.define(**kind.options, path=f"/{site.namespace}/job" if "recipe" in kind.options else None)
    return kind


@pytest.fixture
def pair(site, kind):
    kind.fill(site.sidecar("filler"))
    return site.sidecar("a"), site.sidecar("b")


def test_a_try_or_a_timeout_names_the_holder_and_leaves_no_node(kind, pair):
    a, b = pair
    hold = a.hold(kind.entry, timeout="0s", data={"task": 7})
    for timeout, seconds in (("0s", 0), ("300ms", 0.3)):
        response = b.acquire(kind.entry, timeout=timeout)
        refusal = problem(response, 409)
        assert response.received - response.sent >= seconds
        assert (refusal["lock"], refusal["key"]) == ("job", kind.key)
        assert ("a", hold.token, {"task": 7}) in [(h["name"], h["token"], h["data"]) for h in refusal["holders"]]
        assert kind.waiters(b) == []
    hold.release()
    b.hold(kind.entry, timeout="0s")


def test_waiters_are_granted_one_by_one_in_the_order_of_coming_with_rising_tokens(kind, pair):
    order = [pair[index] for index in (0, 1, 1, 0, 1)]
    streams = [join(order[0], kind.entry)]
    # A reading of Curator's semaphore can miss one that is being granted, and `join` would then count it as the next.
    granted_at(streams[0])
    streams += [join(sidecar, kind.entry) for sidecar in order[1:]]
    assert kind.waiters(pair[0]) == [sidecar.name for sidecar in order[1:]]
    tokens = []
    while streams:
        with streams.pop(0) as stream:
            tokens.append(granted(stream))
            assert len(kind.waiters(pair[0])) == len(streams)
            assert not any(later.events for later in streams)
    assert all(earlier < later for earlier, later in itertools.pairwise(tokens))


def test_a_waiter_that_hangs_up_leaves_the_queue_and_lets_nobody_in_early(kind, pair):
    a, b = pair
    hold = a.hold(kind.entry)
    plain = b.send("POST", "/v1/holds", {"locks": [kind.entry]})
    wait_until(lambda: kind.waiters(a) == ["b"])
    streamed, last = join(b, kind.entry), join(a, kind.entry)
    plain.close()
    streamed.close()
    wait_until(lambda: kind.waiters(a) == ["a"])
    stays(lambda: not last.events, A_WHILE)
    hold.release()
    granted(last)


def test_a_hold_ends_with_its_ttl_and_not_before_its_promise(kind, pair):
    a, b = pair
    response = a.acquire(kind.entry, ttl="1s")
    hold = Hold(a, response.expect(201))
    assert granted_at(b.hold_stream(kind.entry)) >= max(response.sent + 1, promised_until(hold.body))
    problem(hold.renew(), 404, "HoldNotFound")


def test_an_owner_reenters_and_the_last_release_frees_the_lock(kind, pair):
    a, b = pair
    first, second = (a.hold(kind.entry, owner="me", timeout="0s") for _ in range(2))
    assert first.token == second.token
    first.release()
    problem(b.acquire(kind.entry, timeout="0s"), 409)
    second.release()
    b.hold(kind.entry, timeout="0s")


def test_a_token_stands_until_its_holder_is_revoked_and_has_let_go(kind, pair):
    a, b = pair
    stream = join(a, kind.entry)
    grant = {"token": str(granted(stream)), "key": kind.key}
    successor = join(b, kind.entry)
    b.post("/v1/locks/job/verify", grant).expect(200)
    b.post("/v1/locks/job/revoke", grant).expect(200)
    stream.next(state="releasing", reason="Revoked")
    stays(lambda: not successor.events, A_WHILE)
    stream.close()
    assert granted(successor) > int(grant["token"])
    problem(a.post("/v1/locks/job/verify", grant), 409)


def test_fifty_callers_on_five_sidecars_lose_no_update_to_a_shared_file(site, kind):
    callers, turns = 50, 3
    sidecars = [site.sidecar(f"pod-{number}") for number in range(5)]
    kind.fill(sidecars[0])
    counter = site.directory / "counter"
    counter.write_text("")

    def call(sidecar):
        for _ in range(turns):
            hold = sidecar.hold(kind.entry)
            before = counter.read_text()
            time.sleep(0.002)  # Leaves room for a second holder to do harm.
            counter.write_text(f"{before}{hold.token}\n")
            hold.release()

    for caller in [in_background(call, sidecars[number % 5]) for number in range(callers)]:
        caller.result()
    tokens = [int(token) for token in counter.read_text().split()]
    assert len(tokens) == callers * turns
    assert tokens == sorted(set(tokens))
    assert length(sidecars[0], key=kind.key) == kind.permits - 1
