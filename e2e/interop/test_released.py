"""During an upgrade, released sidecars and today's share every kind of lock."""

import itertools
import time

import pytest

from harness import boot_time, in_background, stays, wait_until
from harness.checks import A_WHILE, granted, granted_at, join, problem

pytestmark = pytest.mark.slow

KINDS = {
    "exclusive": ({}, None),
    "read-write": ({"mode": "read-write"}, None),
    "semaphore-2": ({"mode": "semaphore", "permits": 2}, None),
    "semaphore-40": ({"mode": "semaphore", "permits": 40}, None),
    "keyed": ({}, "a/b"),
    "delayed": ({"lock_delay": "10m"}, None),
    "delayed-key": ({"lock_delay": "10m"}, "a/b"),
}


@pytest.fixture
def old(site):
    return site.sidecar("old", released=True)


@pytest.fixture
def new(site):
    return site.sidecar("new")


@pytest.fixture(params=["old-first", "new-first"])
def pair(request, old, new):
    return (old, new) if request.param == "old-first" else (new, old)


@pytest.mark.parametrize("kind", KINDS)
def test_they_exclude_each_other_and_their_tokens_rise(site, old, new, kind):
    options, key = KINDS[kind]
    site.define(**options)
    entry = {"name": "job", "key": key}
    sidecars = itertools.cycle([old, new])
    # All but one of the permits stay taken, by both.
    tokens = [int(next(sidecars).hold(entry).token) for _ in range(options.get("permits", 1) - 1)]

    order = [old, new, new, old, old, new, old]
    streams = [join(sidecar, entry) for sidecar in order]
    for index, stream in enumerate(streams):
        with stream:
            tokens.append(granted(stream))
            for sidecar in (old, new):
                problem(sidecar.acquire(entry, timeout="0s"), 409, "Queued")
                sidecar.post("/v1/locks/job/verify", {"token": str(tokens[-1]), "key": key}).expect(200)
            assert not any(later.events for later in streams[index + 1 :])
    assert tokens == sorted(set(tokens))

    # At full speed, each meets the other's shortcuts.
    journal = site.directory / "journal"
    journal.write_text("")

    def call(sidecar):
        for _ in range(5):
            hold = sidecar.hold(entry)
            before = journal.read_text()
            time.sleep(0.002)  # Leaves room for a second holder to do harm.
            journal.write_text(f"{before}{hold.token}\n")
            hold.release()

    for caller in [in_background(call, next(sidecars)) for _ in range(8)]:
        caller.result()
    written = [int(token) for token in journal.read_text().split()]
    assert len(written) == 40
    assert tokens + written == sorted(set(tokens + written))


def test_readers_share_and_a_downgrade_keeps_the_other_s_writer_out(site, pair):
    site.define(mode="read-write")
    a, b = pair
    hold = a.hold("job")
    reader, writer = join(b, {"name": "job", "access": "read"}), join(b)
    assert not reader.events
    hold.downgrade().expect(200)
    token = granted(reader)
    assert token > int(hold.token)
    reader.close()
    stays(lambda: not writer.events, A_WHILE)
    hold.release()
    assert granted(writer) > token


@pytest.mark.parametrize("key", [None, "k"])
def test_each_waits_out_the_delay_after_the_other_vanished(site, pair, key):
    site.define(session_timeout="4s", lock_delay="2s")
    a, b = pair
    entry = {"name": "job", "key": key}
    queue = site.path("job", "keys", key) if key else site.path("job", "queue")
    hold = a.hold(entry)
    (znode,) = site.children(queue)
    successor = join(b, entry)

    a.process.kill()
    asked = [boot_time()]
    wait_until(lambda: asked.append(boot_time()) or znode not in site.children(queue))
    last_seen = asked[-2]
    assert granted_at(successor) >= last_seen + 2
    assert granted(successor) > int(hold.token)


def test_a_queue_of_both_on_a_sidecar_each_goes_round_in_order(site):
    """Each hears the other's signal of a release."""
    site.define()
    kinds = [True, False, False, True, True, False]
    sidecars = [site.sidecar(f"pod-{number}", released=released) for number, released in enumerate(kinds)]
    streams, tokens = [join(sidecar) for sidecar in sidecars], []
    for sidecar in sidecars * 3:
        with streams.pop(0) as stream:
            tokens.append(granted(stream))
            assert not any(later.events for later in streams)
        granted(streams[0])
        streams.append(join(sidecar))
    assert tokens == sorted(set(tokens))
