"""Onlookers get an answer from a queue whose holder changes faster than the queue can be listed."""

import pytest

from harness.checks import problem

LENGTH = 10


@pytest.fixture
def busy(site):
    """A sidecar that gets each listing of the queue only after the holder in it has moved to the back."""
    site.define()
    proxy, line, moves = site.proxy(), [], []

    def join():
        line.append(site.zk.create(f"{site.path('job', 'queue')}/other-lock-", ephemeral=True, sequence=True))

    def move_on(reply):
        if b"other-lock-" in reply:
            moves.append(site.zk.delete(line.pop(0)))
            join()

    for _ in range(LENGTH):
        join()
    proxy.on_reply = move_on
    yield site.sidecar("a", servers=proxy.address)
    assert moves


def test_the_queue_is_shown(busy):
    queue = busy.queue("job")
    assert (len(queue["holders"]), len(queue["waiters"])) == (1, LENGTH - 1)


def test_a_token_is_judged(busy):
    problem(busy.post("/v1/locks/job/verify", {"token": "1"}), 409, "StaleToken")
