"""The checker can fail: under fault 1, it catches clients that trust their connection."""

import sys
import time
from pathlib import Path

import pytest

from faults.checker import Grant, History, Promise, check
from faults.ensemble import connect_string, machines
from faults.recorder import Recorder
from harness import Client, wait_until
from harness.curator import Curator


def sides(lab):
    """A follower, and the rest of the ensemble."""
    follower = lab.ensemble.with_role("follower")
    return [follower], lab.ensemble.other_than(follower)


def overlap(history):
    violations = check(history)
    assert {violation.kind for violation in violations} == {"overlap"}, violations
    print(f"two held at once for {sum(violation.ms for violation in violations) / 1000:.1f} s")


def test_the_checker_catches_a_sidecar_that_trusts_its_connection(lab):
    def trusting(role, servers):
        socket = lab.directory / f"{role}.sock"
        script = Path(__file__).with_name("trusting_sidecar.py")
        command = [sys.executable, script, connect_string(servers), lab.interop_path("job"), socket]
        process = lab.spawn([*lab.hosts[role].prefix, *command], piped=True)
        recorder = Recorder(Client(socket), role, "job")
        lab.cleanup.callback(recorder.stop)
        lab.cleanup.callback(process.kill)
        wait_until(recorder.latest)
        return recorder

    def history():
        recorded = History()
        for recorder in (holder, waiter):
            recorder.add_to(recorded)
        return recorded

    alone, rest = sides(lab)
    holder = trusting("holder", alone)
    wait_until(holder.token)
    waiter = trusting("next", rest)
    assert check(history()) == []

    lab.network.cut(machines(alone), machines(rest))
    # The holder's token is also missing whenever one of its short promises is renewed late.
    wait_until(lambda: waiter.token() and holder.latest().get("held") is False)
    overlap(history())


@pytest.mark.slow
def test_the_checker_finds_two_curator_leader_latches_leading_at_once(lab):
    def latch(servers):
        client = curator.client(connect_string(servers), session_timeout=4)
        return client.recipe("latch", lab.interop_path("job"))

    def leads(recipe):
        return [event.what for event in recipe.events[-1:]] == ["leader"]

    def history():
        """A latch promises nothing, so each spell of leading stands for one promise."""
        spells = []
        for who, recipe in {"holder": holder, "next": waiter}.items():
            ends = [event.at for event in recipe.events[1:]] + [time.monotonic()]
            spells += [
                Promise(Grant(who, None), int(event.at * 1000), int(end * 1000))
                for event, end in zip(recipe.events, ends, strict=False)
                if event.what == "leader"
            ]
        return History(promises=spells)

    alone, rest = sides(lab)
    curator = lab.cleanup.enter_context(Curator(lab.directory, lab.hosts["holder"].prefix))
    holder, waiter = latch(alone), latch(rest)
    holder.acquire()
    wait_until(lambda: leads(holder))
    waiter.acquire()
    observer = rest[0].kazoo()
    wait_until(lambda: len(observer.get_children(lab.interop_path("job"))) == 2)
    observer.stop()
    assert check(history()) == []

    lab.network.cut(machines(alone), machines(rest))
    wait_until(lambda: leads(waiter) and not leads(holder))
    overlap(history())
