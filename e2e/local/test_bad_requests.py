"""A bad request is refused before any waiting, with its cause."""

import pytest

from harness import Site
from harness.checks import line, line_up, problem

JOB = [{"name": "job"}]


@pytest.fixture(scope="module")
def busy(zookeeper):
    """A sidecar whose lock is taken, so that a request which got as far as waiting would hang."""
    with Site(zookeeper) as site:
        site.define()
        (sidecar,) = line_up(site, "a")
        yield sidecar
        assert sidecar.held() and line(sidecar) == (["a"], [])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "locks"),
        (b'{"locks":', "JSON"),
        (b"locks=job", "JSON"),
        (b'{"locks":[{"name":"job"}]} trailing', "JSON"),
        (b'{"locks":[{"name":"job","key":"\xff"}]}', "JSON"),
        (b'{"locks":[{"name":"job","key":"\\ud800"}]}', "key"),
        ({}, "locks"),
        ({"locks": []}, "locks"),
        ({"locks": "job"}, "locks"),
        ({"locks": [{}]}, "name"),
        ({"locks": [{"name": "../other/job"}]}, "../other/job"),
        ({"locks": [{"name": ""}]}, "name"),
        ({"locks": [{"name": "job", "key": 42}]}, "key"),
        ({"locks": [{"name": "job", "access": "append"}]}, "append"),
        ({"locks": [{"name": "job", "access": "read"}]}, "read"),
        ({"locks": [{"name": "job", "mode": "x"}]}, "mode"),
        ({"locks": JOB * 2}, "job"),
        ({"locks": JOB, "timeuot": "1s"}, "timeuot"),
        ({"locks": JOB, "timeout": "soon"}, "timeout"),
        ({"locks": JOB, "timeout": "5"}, "timeout"),
        ({"locks": JOB, "timeout": 5}, "timeout"),
        ({"locks": JOB, "timeout": "-1s"}, "timeout"),
        ({"locks": JOB, "timeout": ""}, "timeout"),
        ({"locks": JOB, "ttl": "1d"}, "ttl"),
        ({"locks": JOB, "ttl": "0s"}, "ttl"),
        ({"locks": JOB, "ttl": "99999999999999h"}, "ttl"),
        ({"locks": JOB, "owner": 7}, "owner"),
    ],
    ids=str,
)
def test_a_bad_hold_gets_a_4xx_that_names_the_cause(busy, body, cause):
    response = busy.post("/v1/holds", body)
    assert 400 <= response.status < 500, response
    problem(response, response.status, naming=cause)


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "cause"),
    [
        ("GET", "/v1/locks/job?for=soon", None, 400, "soon"),
        ("GET", "/v1/locks/job/held?for=-1s", None, 400, "negative"),
        ("GET", "/v1/locks/job/queue?kye=1", None, 400, "kye"),
        ("GET", "/v1/locks/job/queue?key=%ff", None, 400, "UTF-8"),
        ("GET", "/v1/locks/..%2Fother%2Fjob/queue", None, 400, "../other/job"),
        ("GET", "/v1/locks/%ff", None, 400, ""),
        ("POST", "/v1/locks/job/verify", {}, 400, "token"),
        ("POST", "/v1/locks/job/verify", {"token": 12}, 400, "token"),
        ("POST", "/v1/locks/job/verify", {"token": "9" * 30}, 400, "token"),
        ("POST", "/v1/locks/job/revoke", {"token": "twelve"}, 400, "token"),
        ("POST", "/v1/locks/job/revoke", {"token": "1", "force": True}, 400, "force"),
        ("POST", "/v1/locks/missing/verify", {"token": "1"}, 409, "missing"),
        ("GET", "/v1/holds/no-such-hold", None, 404, "hold"),
        ("POST", "/v1/holds/no-such-hold/downgrade", None, 404, "hold"),
        ("GET", "/v2/locks", None, 404, ""),
        ("DELETE", "/v1/locks/job", None, 405, ""),
        ("GET", "/v1/locks/job/step-down", None, 405, ""),
    ],
    ids=str,
)
def test_every_other_refusal_is_a_problem_too(busy, method, path, body, status, cause):
    problem(busy.request(method, path, body), status, naming=cause)


def test_a_bad_renewal_leaves_the_hold_as_it_was(busy):
    hold = busy.hold({"name": "job", "key": "k"})
    for body, cause in (({"ttl": "soon"}, "ttl"), ({"tll": "1s"}, "tll")):
        problem(hold.renew(**body), 400, naming=cause)
    hold.release()


@pytest.mark.parametrize("timeout", ["0", "1.5s", "1m30s", "700ms", "1h0m0s", "100µs", "2000000h"])
def test_durations_are_go_s(busy, timeout):
    response = busy.acquire({"name": "job", "key": timeout}, timeout=timeout)
    response.expect(201)


def test_deeply_nested_data_crashes_nothing(busy):
    body = b'{"locks":[{"name":"job","key":"deep"}],"data":' + b"[" * 30_000 + b"]" * 30_000 + b"}"
    assert busy.post("/v1/holds", body).status in (201, 400)
    assert busy.get("/v1/locks/job/queue?key=deep").status == 200


def test_bytes_that_are_not_http_close_only_their_own_connection(busy):
    with busy.connect() as connection:
        connection.sendall(b"\x00\x01 not http\r\n\r\n")
        assert connection.recv(4096).startswith(b"HTTP/1.1 400")
    assert busy.held()
