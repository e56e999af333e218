"""When a grant starts and ends, given what the stream says."""

import gc
import socket
import threading
import time

import pytest
import zklock
from zklock import _stream, _watcher
from zklock._event import Event, boot_ms

from conftest import PATIENCE


@pytest.fixture
def client(sidecar):
    return zklock.Client(sidecar.path)


@pytest.fixture
def set_clock_ahead(monkeypatch):
    return lambda ms: monkeypatch.setattr(_stream, "boot_ms", lambda: boot_ms() + ms)


def fails_check(grant):
    try:
        grant.check()
    except zklock.Lost:
        return True
    return False


@pytest.mark.parametrize(
    ("length", "until", "now", "stop_at"),
    [
        pytest.param(5000, 15_000, 10_000, 14_000, id="with a fifth left"),
        pytest.param(5000, 15_000, 60_000, 14_000, id="read late"),
        pytest.param(5000, 99_000, 10_000, 14_000, id="the sidecar's clock is ahead"),
        pytest.param(200, 10_200, 10_000, 10_100, id="never less than 100 ms"),
    ],
)
def test_the_time_to_stop(length, until, now, stop_at):
    body = {"state": "held", "held": True, "validForMs": length, "validUntilBootMs": until, "token": "1"}
    assert Event.parse(body).stop_at(now) == stop_at


def test_half_an_event_does_not_stall_the_timer(sidecar, client):
    with pytest.raises(zklock.Lost, match="PromiseExpired"), client.hold("orders") as grant:
        stream = sidecar.stream()
        stream.promise(1000)
        stream.sock.sendall(b"ff\r\ndata: {")
        assert grant.ended.wait(PATIENCE)


@pytest.mark.parametrize(
    "is_over",
    [
        pytest.param(lambda grant: grant.ended.is_set(), id="ended.is_set"),
        pytest.param(lambda grant: grant.ended.wait(0), id="ended.wait"),
        pytest.param(lambda grant: grant.stopping.is_set(), id="stopping.is_set"),
        pytest.param(lambda grant: grant.stopping.wait(0), id="stopping.wait"),
        pytest.param(lambda grant: grant.reason == "PromiseExpired", id="reason"),
        pytest.param(fails_check, id="check"),
    ],
)
def test_each_reading_reads_the_stream_and_the_clock(sidecar, client, no_watcher, set_clock_ahead, is_over):
    with pytest.raises(zklock.Lost, match="PromiseExpired"), client.hold("orders") as grant:
        stream = sidecar.stream()
        set_clock_ahead(60_000)
        stream.promise(60_000, made_ms_ago=-60_000)
        assert not is_over(grant)  # The first promise is over, but a renewal lies unread.
        set_clock_ahead(120_000)
        assert is_over(grant)
        stream.promise(60_000, made_ms_ago=-120_000)
        assert is_over(grant)


def test_a_wait_ends_by_its_own_timer(sidecar, client, no_watcher):
    with pytest.raises(zklock.Lost, match="PromiseExpired"), client.hold("orders") as grant:
        sidecar.stream().promise(500)
        assert grant.ended.wait()


def test_a_signal_is_an_event_that_the_program_may_set_too(sidecar, client):
    with client.lead() as grant:
        assert isinstance(grant.stopping, threading.Event) and not grant.stopping.wait(0.01)
        threading.Timer(0.01, grant.stopping.set).start()
        assert grant.stopping.wait(PATIENCE) and not grant.ended.is_set()
    assert sidecar.requests[-1] == "POST /v1/locks/job/step-down"


def test_a_grace_that_is_refused_is_an_error_in_the_sidecars_words(sidecar, client):
    sidecar.refusal = {"reason": "InvalidRequest", "detail": "unknown field grace"}
    for call in (client.hold("orders", grace=1), client.lead(grace=1)):
        with pytest.raises(zklock.Refused, match=r"^unknown field grace \(InvalidRequest\)$"), call:
            pytest.fail("the work ran")
    assert sidecar.requests == ["POST /v1/holds", "GET /v1/sidecar", "GET /v1/locks/job/watch?attach=true&grace=1000ms"]


@pytest.mark.parametrize(
    ("grace", "sooner_by", "margin"),
    [
        pytest.param(None, 0, 2000, id="a lease runs down"),
        pytest.param(600, 0, 2000, id="a lease runs down in a grace"),
        pytest.param(50, 0, 10_000, id="a grace runs out"),
        pytest.param(None, 1000, 10_000, id="the end comes sooner"),
    ],
)
def test_the_margin_shrinks_only_if_renewals_may_follow(sidecar, client, set_clock_ahead, grace, sooner_by, margin):
    sidecar.on_stream = lambda stream: stream.promise(40_000)
    state = {"state": "releasing", "reason": "Revoked"} if grace else {}
    with client.hold("orders", grace=grace) as grant:
        stream = sidecar.stream()
        until = stream.promise(50_000, **state)
        grant.check()
        set_clock_ahead(39_500)
        stream.promise(10_000, until=until - sooner_by, **state)
        grant.check()
        assert grant._state.stop_at == pytest.approx(until - margin, abs=510)


def test_a_hold_that_joins_its_owners_grace_starts_as_stopping(sidecar, client):
    sidecar.on_stream = lambda stream: stream.promise(60_000, state="releasing", reason="Revoked")
    with client.hold("orders", owner="me", timeout=PATIENCE) as grant:
        assert grant.stopping.is_set() and not grant.ended.is_set() and grant.reason == "Revoked"


@pytest.mark.parametrize(
    "listed", ["{", "[1]", '[{"socket": "/other.sock", "locks": [{"lock": {"name": "job", "key": null}}]}]']
)
def test_a_lead_goes_ahead_unless_a_wrapper_holds_its_very_lock(client, monkeypatch, listed):
    monkeypatch.setenv("ZKLOCK_HELD", listed)
    with client.lead() as grant:
        assert grant.token == 7


def test_a_changed_token_ends_a_lead_which_then_leaves_the_new_grant_alone(sidecar, client):
    with pytest.raises(zklock.Lost, match="StaleToken"), client.lead() as grant:
        sidecar.stream().promise(60_000, token=8)
        assert grant.ended.wait(PATIENCE)
        assert grant.token == 7
    assert sidecar.requests == ["GET /v1/sidecar", "GET /v1/locks/job/watch?attach=true"]


def test_a_stream_of_nonsense_ends_its_own_grant_only(sidecar, client):
    with client.hold("other") as other:
        other_stream = sidecar.stream()
        with pytest.raises(zklock.Lost, match="SidecarGone"), client.hold("orders") as grant:
            sidecar.stream().event(held=True)
            assert grant.ended.wait(PATIENCE)
        other_stream.promise(60_000, state="releasing", reason="Revoked")
        assert other.stopping.wait(PATIENCE)


def test_a_hold_that_is_over_when_read_is_asked_for_again(sidecar, client):
    scripts = iter(
        [
            lambda stream: (stream.promise(1000, made_ms_ago=900, token=1), stream.not_held("LeaseLapsed")),
            lambda stream: stream.promise(60_000, token=2),
        ]
    )
    sidecar.on_stream = lambda stream: next(scripts)(stream)
    with client.hold("orders", timeout=PATIENCE) as grant:
        assert grant.token == 2


def test_a_sidecar_whose_clock_is_ahead_is_refused(sidecar, client):
    sidecar.on_stream = lambda stream: stream.promise(5000, made_ms_ago=-3_600_000)
    with pytest.raises(zklock.ClockMismatch), client.hold("orders"):
        pytest.fail("the work started")
    assert sidecar.stream().closed.wait(PATIENCE)


def test_a_sidecar_whose_clock_is_far_behind_is_refused(sidecar, client):
    def renew(stream):
        while True:  # until the client hangs up
            stream.promise(1000, made_ms_ago=2000)
            time.sleep(0.02)

    sidecar.on_stream = renew
    with pytest.raises(zklock.ClockMismatch), client.hold("orders"):
        pytest.fail("the work started")


def test_a_try_to_lead_waits_for_the_sidecars_verdict(sidecar, client):
    def join(stream):
        stream.not_held("Joining", state="waiting")
        time.sleep(0.1)
        stream.promise(60_000)

    sidecar.on_stream = join
    with client.lead(timeout=0) as grant:
        assert grant.token == 7
    assert sidecar.requests[-1] == "POST /v1/locks/job/step-down"


def test_the_garbage_collector_does_not_close_the_stream(sidecar):
    zklock.Client(sidecar.path).hold("orders").__enter__()
    gc.collect()
    stream = sidecar.stream()
    assert not stream.closed.wait(0.2)
    (state,) = _watcher.Watcher._current._grants.values()
    assert state.stop_at > boot_ms()
    state.finish()
    state._connection.close()


def test_a_grant_has_ended_once_its_block_is_left(sidecar, client):
    with client.hold("orders") as grant:
        assert grant.reason is None
    assert sidecar.requests == ["POST /v1/holds", "DELETE /v1/holds/ab"]
    assert sidecar.stream().closed.wait(PATIENCE)
    with pytest.raises(zklock.Lost, match="Released"):
        grant.check()


def test_the_thread_ends_when_idle_and_the_next_grant_starts_another(sidecar, client, monkeypatch):
    monkeypatch.setattr(_watcher, "_LINGER_MS", 0)
    for _ in range(2):
        with client.hold("orders") as grant:
            told = threading.Event()
            grant._state.on_change = told.set
            sidecar.stream().promise(60_000, state="releasing", reason="Revoked")
            assert told.wait(PATIENCE)
            watcher = _watcher.Watcher._current
        deadline = time.monotonic() + PATIENCE
        while not watcher._epoll.closed:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_socket_that_nobody_listens_on_is_tried_until_the_timeout(sidecar):
    path = sidecar.path.with_name("dead.sock")
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    start = time.monotonic()
    with pytest.raises(zklock.NoSidecar, match="SidecarGone"), zklock.Client(path).hold("orders", timeout=0.3):
        pass
    assert time.monotonic() - start >= 0.3


def test_a_server_that_is_no_sidecar_is_named(sidecar, client):
    sidecar.on_stream = lambda stream: stream.event(hello="world")
    with pytest.raises(zklock.Refused, match=r"zklock\.sock.*InvalidAnswer"), client.hold("orders"):
        pass
