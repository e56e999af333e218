"""The stated limits: real use fits under them, and past one the answer is a clear refusal."""

import contextlib
import resource

import pytest

from harness import in_background, stays, wait_until
from harness.checks import granted, join, line, line_up, problem
from harness.floods import KIB, keys, raw_hold

MAX_HOLDS, MAX_CONNECTIONS, MAX_QUEUE = 3000, 4096, 15_000


@pytest.fixture
def many_files():
    """Raises this process's limit on open files, and gives a prefix that starts a sidecar under the usual one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    yield ["prlimit", "--nofile=1024:"]
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.parametrize(
    ("at", "past", "cause"),
    [
        ({"locks": [{"name": "job", "key": "é" * 512}]}, {"locks": [{"name": "job", "key": "é" * 512 + "x"}]}, "key"),
        ({"data": "d" * (64 * KIB - 2)}, {"data": "d" * (64 * KIB + 1)}, "data"),
        ({"owner": "o" * KIB}, {"owner": "o" * (KIB + 1)}, "owner"),
        ({"locks": keys(100)}, {"locks": keys(101)}, "100"),
        ({"ttl": "24h"}, {"ttl": "24h1s"}, "ttl"),
        ({"data": "d"}, {"data": "d" * 4096 * KIB}, "body"),
    ],
    ids=["key", "data", "owner", "locks", "ttl", "body"],
)
def test_a_request_at_a_limit_is_granted_and_one_past_it_is_refused(site, at, past, cause):
    site.define()
    a = site.sidecar("a")
    a.post("/v1/holds", {"locks": [{"name": "job"}], **at}).expect(201)
    response = a.post("/v1/holds", {"locks": [{"name": "job"}], **past})
    assert 400 <= response.status < 500, response
    problem(response, response.status, "LimitExceeded", cause)


def test_a_request_at_every_limit_at_once_is_granted(site):
    site.define()
    a = site.sidecar("a")
    hold = a.hold(*keys(100, prefix="k" * (KIB - 2)), data="d" * (64 * KIB - 2), owner="o" * KIB)
    assert len(hold.body["locks"]) == 100
    hold.release()


def test_a_thousand_streams_hold_a_thousand_keys(site, many_files):
    site.define()
    a = site.sidecar("a", prefix=many_files)
    with contextlib.ExitStack() as connections:
        streams = [connections.enter_context(a.connect()) for _ in range(1100)]
        for stream, entry in zip(streams, keys(1100), strict=True):
            stream.sendall(raw_hold(entry, accept="text/event-stream"))
        assert {stream.recv(12) for stream in streams} == {b"HTTP/1.1 201"}
        assert a.metrics()["zklock_holds"] == len(site.children(site.path("job", "keys"))) == 1100
    wait_until(lambda: site.children(site.path("job", "keys")) == [])


def test_one_hold_too_many_is_refused_until_another_is_released(site):
    site.define()
    a = site.sidecar("a")
    first = a.hold("job", owner="me")
    with a.connect() as connection, connection.makefile("rb") as answers:
        in_background(connection.sendall, raw_hold("job", owner="me", ttl="10m") * (MAX_HOLDS - 1))
        granted_so_far = 0
        while granted_so_far < MAX_HOLDS - 1:
            text = answers.readline()
            assert text and (b"HTTP/1.1" not in text or b"HTTP/1.1 201" in text), text
            granted_so_far += b"HTTP/1.1" in text
    problem(a.acquire("job", owner="me"), 429, "LimitExceeded", "holds")
    first.release()
    a.hold("job", owner="me")


def test_one_stream_too_many_is_refused_and_the_lock_is_kept(site, many_files):
    site.define()
    (a,) = line_up(site, "a", prefix=many_files)
    token = a.wait_held()
    with contextlib.ExitStack() as connections:
        for _ in range(MAX_CONNECTIONS):
            stream = connections.enter_context(a.connect())
            stream.sendall(b"GET /v1/locks/other/watch HTTP/1.1\r\nHost: x\r\n\r\n")
            assert stream.recv(12) == b"HTTP/1.1 200"
        problem(a.acquire({"name": "job", "key": "k"}), 429, "LimitExceeded", "connections")
        assert a.wait_held() == token
    wait_until(lambda: a.acquire({"name": "job", "key": "k"}).status == 201)


def test_a_queue_of_ten_thousand_is_joined_and_a_full_one_is_refused(site):
    site.define()
    a = site.sidecar("a")
    queue = site.path("job", "queue")

    def crowd(count):
        for _ in range(count // 1000):
            batch = site.zk.transaction()
            for _ in range(1000):
                batch.create(f"{queue}/other-lock-", ephemeral=True, sequence=True)
            batch.commit()

    crowd(10_000)
    with a.hold_stream("job") as waiter:
        wait_until(lambda: site.zk.exists(queue).numChildren == 10_001)
        assert line(a)[1][9999:] == ["a"] and waiter.status is None
    crowd(MAX_QUEUE - 10_000)
    response = a.acquire("job")
    assert response.status in (409, 429, 503)
    problem(response, response.status, "QueueFull")
    wait_until(lambda: site.zk.exists(queue).numChildren == MAX_QUEUE)


def test_stuck_clients_delay_neither_the_lease_nor_other_clients(site):
    site.define(session_timeout="4s")
    (a,) = line_up(site, "a")
    token = str(a.wait_held())
    a.hold({"name": "job", "key": "big"}, data="d" * 60 * KIB)
    requests = [
        b"GET /v1/locks/job/queue?key=big HTTP/1.1\r\nHost: x\r\n\r\n" * 100,
        b"GET /v1/locks/job/watch HTTP/1.1\r\nHost: x\r\n\r\n",
        b"GET /v1/locks/job HTTP/1.1\r\nHo",
        b'POST /v1/holds HTTP/1.1\r\nHost: x\r\nContent-Length: 1000\r\n\r\n{"locks":',
    ]
    for request in requests * 5:
        site.cleanup.enter_context(a.connect()).sendall(request)

    def all_is_well():
        a.hold({"name": "job", "key": "other"}, timeout="0s").release()
        return a.status()["token"] == token

    stays(all_is_well, 6, interval=0.25)


def test_a_stream_that_is_never_read_holds_up_a_handover_only_for_its_promise(site):
    site.define(session_timeout="6s")
    a, b = site.sidecar("a"), site.sidecar("b")
    # An event of this hold is 100 KiB, so the socket's buffer is soon full.
    entries = keys(100, prefix="k" * 1000)
    stuck = a.send("POST", "/v1/holds", {"locks": entries}, {"Accept": "text/event-stream"})
    site.cleanup.callback(stuck.close)
    wait_until(lambda: len(site.children(site.path("job", "keys"))) == 100)
    key = entries[0]["key"]
    (holder,), successor = b.queue("job", key)["holders"], join(b, entries[0])
    stays(lambda: not successor.events, 7.5)
    b.revoke(holder["token"], "job", key=key).expect(200)
    granted(successor)
