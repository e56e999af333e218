"""Read-write locks."""

import pytest

from harness import Hold, stays, wait_until
from harness.checks import A_WHILE, granted, join, line, line_up, problem

pytestmark = pytest.mark.smoke

READ, WRITE = {"name": "job", "access": "read"}, {"name": "job", "access": "write"}


@pytest.fixture
def pair(site):
    site.define(mode="read-write")
    return site.sidecar("a"), site.sidecar("b")


def test_readers_share_and_a_writer_is_alone(pair):
    a, b = pair
    readers = [sidecar.hold(READ, timeout="0s") for sidecar in (a, b, a)]
    assert [holder["access"] for holder in a.queue("job")["holders"]] == ["read"] * 3
    assert len(problem(b.acquire(WRITE, timeout="0s"), 409)["holders"]) == 3
    for reader in readers:
        reader.release()
    writer = b.hold("job", timeout="0s")
    assert int(writer.token) > max(int(reader.token) for reader in readers)
    for entry in (READ, WRITE):
        problem(a.acquire(entry, timeout="0s"), 409)


def test_neither_readers_nor_writers_starve(pair):
    a, b = pair
    first_reader = a.hold(READ)
    writer, readers, last_writer = join(b, WRITE), [join(a, READ), join(b, READ)], join(a, WRITE)
    problem(a.acquire(READ, timeout="0s"), 409)
    first_reader.release()
    granted(writer)
    assert not any(stream.events for stream in (*readers, last_writer))
    writer.close()
    for reader in readers:
        granted(reader)
    assert not last_writer.events
    for reader in readers:
        reader.close()
    granted(last_writer)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_a_writer_waits_for_every_reader_whichever_leaves_last(pair, order):
    a, b = pair
    readers, writer = [a.hold(READ) for _ in order], join(b, WRITE)
    for index in order[:-1]:
        readers[index].release()
    stays(lambda: not writer.events, A_WHILE)
    readers[order[-1]].release()
    granted(writer)


def test_readers_behind_a_writer_that_gives_up_join_the_readers_ahead(pair):
    a, b = pair
    a.hold(READ)
    writer, reader = join(b, WRITE), join(b, READ)
    writer.close()
    granted(reader)


def test_a_downgrade_keeps_the_token_admits_readers_and_keeps_writers_out(pair):
    a, b = pair
    hold = a.hold(WRITE, data="mine")
    reader, writer = join(b, READ), join(b, WRITE)
    (lock,) = hold.downgrade().expect(200)["locks"]
    assert (lock["access"], lock["token"]) == ("read", hold.token)
    granted(reader)
    first = b.queue("job")["holders"][0]
    assert (first["name"], first["access"], first["token"], first["data"]) == ("a", "read", hold.token, "mine")
    b.post("/v1/locks/job/verify", {"token": hold.token}).expect(200)
    reader.close()
    stays(lambda: not writer.events and hold.get().json["held"], A_WHILE)
    hold.release()
    assert granted(writer) > int(hold.token)


def test_the_writer_next_in_line_does_not_slip_in_during_a_downgrade(pair):
    a, b = pair
    stream = join(a, WRITE)
    hold, writer = Hold(a, stream.next(held=True)), join(b, WRITE)
    for _ in range(2):
        hold.downgrade().expect(200)
    stays(lambda: not writer.events, A_WHILE)
    assert all(event["held"] for event in stream.events)
    b.revoke(hold.token, "job").expect(200)
    stream.next(state="releasing")
    stream.close()
    granted(writer)


def test_a_downgrade_does_not_let_readers_in_on_another_entry_that_still_writes(pair):
    a, b = pair
    outer, inner = a.hold(WRITE, owner="me"), a.hold(WRITE, owner="me")
    inner.downgrade()
    assert outer.get().expect(200)["locks"][0]["access"] == "write"
    problem(b.acquire(READ, timeout="300ms"), 409)


def test_an_upgrade_is_refused_at_once_with_the_reason(pair):
    a, _ = pair
    reader = a.hold(READ, owner="me")
    problem(a.acquire(WRITE, owner="me"), 409, "UpgradeRefused", "deadlock")
    assert reader.get().expect(200)["held"] and line(a) == (["a"], [])


def test_a_writer_that_has_downgraded_cannot_write_again(pair):
    a, _ = pair
    a.hold(WRITE, owner="me").downgrade().expect(200)
    problem(a.acquire(WRITE, owner="me"), 409, "UpgradeRefused")


def test_a_writer_may_read_what_it_writes_and_stays_protected_when_it_stops_writing(pair):
    a, b = pair
    writer = a.hold(WRITE, owner="me")
    reader = a.hold(READ, owner="me", timeout="0s")
    assert reader.token == writer.token
    problem(b.acquire(READ, timeout="0s"), 409)
    writer.release()
    problem(b.acquire(WRITE, timeout="0s"), 409)
    b.hold(READ, timeout="10s")


def test_declared_readers_hold_together_until_a_declared_writer_s_turn(site):
    site.define(mode="read-write")
    readers, (writer,) = line_up(site, "r1", "r2", access="read"), line_up(site, "w")
    assert [sidecar.held() for sidecar in (*readers, writer)] == [True, True, False]
    for reader in readers:
        reader.step_down()
    writer.wait_held()
    wait_until(lambda: sorted(line(writer)[1]) == ["r1", "r2"])
    assert not any(reader.held() for reader in readers)


@pytest.mark.parametrize("options", [{}, {"mode": "semaphore", "permits": 2}])
def test_other_modes_have_no_readers(site, options):
    site.define(**options)
    a = site.sidecar("a", lock="job", access="read")
    a.wait_for(held=False, reason="AccessNotSupported")
    hold = a.hold("job")
    for response in (a.acquire(READ), hold.downgrade()):
        assert 400 <= response.status < 500
        problem(response, response.status, "AccessNotSupported", "ReadWrite")
    assert hold.get().expect(200)["held"]
