import pytest
from zklock._http import Response

STREAM = (
    b"HTTP/1.1 201 Created\r\nTransfer-Encoding: chunked\r\n\r\n"
    b'5\r\ndata:\r\nc\r\n {"a": "\xc3\xa9"}\n\r\nA\r\n\ndata: 2\n\n\r\n0\r\n\r\n'
)


@pytest.mark.parametrize("size", range(1, 20))
def test_a_stream_may_be_split_anywhere(size):
    response, events = Response(), []
    for start in range(0, len(STREAM), size):
        assert not response.complete
        response.feed(STREAM[start : start + size])
        events += response.take_events()
    assert (response.status, events, response.complete) == (201, [{"a": "é"}, 2], True)


def test_a_body_is_complete_at_its_length():
    response = Response()
    response.feed(b'HTTP/1.1 409 Conflict\r\ncontent-length: 8\r\n\r\n{"a":')
    assert not response.complete
    response.feed(b" 1}")
    assert response.complete and response.fields("a") == {"a": 1}


def refusal(body):
    response = Response()
    response.feed(b"HTTP/1.1 409 Conflict\r\ncontent-length: %d\r\n\r\n%s" % (len(body), body))
    return response


@pytest.mark.parametrize(
    "data",
    [b"[" * 30_000 + b"]" * 30_000, b"9" * 5000, rb'["]}\"]}\\", {"reason": "["}]'],
    ids=["deep", "a long number", "brackets in strings"],
)
@pytest.mark.parametrize(
    "layout",
    [
        rb'{"detail":"a,\"holders\":[","reason":"Queued","key":null,"holders":[{"data":%s}]}',
        rb'{ "holders" : [{"data": %s}], "key": null, "reason": "Queued", "detail": "a,\"holders\":[" }',
    ],
    ids=["holders last", "holders first"],
)
def test_another_holders_data_cannot_spoil_a_refusal(layout, data):
    fields = refusal(layout % data).fields("reason", "detail", "key")
    assert fields == {"detail": 'a,"holders":[', "reason": "Queued", "key": None}


@pytest.mark.parametrize("body", [b"", b"<p>", b'["reason"]', b'{"reason":"Que', b'{"reason":"Queued","holders":[{'])
def test_a_body_that_is_no_whole_object_is_refused(body):
    with pytest.raises(ValueError, match=r"char|lacks reason"):
        refusal(body).fields("reason")


def test_another_protocol_is_refused_at_its_first_bytes():
    with pytest.raises(ValueError, match="not HTTP"):
        Response().feed(b"SSH-2.0")
