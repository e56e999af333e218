"""A server that is too busy to answer handshakes."""

import contextlib
import socket
import time

import pytest

from harness import in_background

# How long a sidecar waits for a handshake at the default timeout, and its longest pause after any other failure.
PATIENCE, PLAIN_PAUSE = 10 / 3, 1


def last_pause(listener, tries):
    """Leaves that many handshakes unanswered, and gives the pause before the last of them."""
    times = []
    with contextlib.ExitStack() as connections:
        for _ in range(tries):
            connections.enter_context(listener.accept()[0])
            times.append(time.monotonic())
    return times[-1] - times[-2] - PATIENCE


@pytest.mark.slow
def test_a_crowd_spreads_out_its_tries_at_a_silent_server(site):
    with contextlib.ExitStack() as stack:
        pauses = []
        for number in range(12):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            listener.settimeout(60)
            pauses.append(in_background(last_pause, listener, 5))
            site.sidecar(f"pod-{number}", lock="job", servers=f"127.0.0.1:{listener.getsockname()[1]}")
        pauses = sorted(pause.result() for pause in pauses)
    assert pauses[-1] > 2 * PLAIN_PAUSE and pauses[-1] - pauses[0] > PLAIN_PAUSE, pauses
