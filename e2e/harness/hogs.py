"""Connections that others keep open to a port and never finish using."""

import contextlib
import http.client
import itertools
import socket

from harness.floods import allow_many_files

# The kubelet's patience with the sidecar. Each server would keep an idle connection for longer than this.
PROBE_TIMEOUT = 3
UNFINISHED = [b"", b"GET /healthz HTTP/1.1\r\nHo", b"POST /healthz HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{"]


def probe_past_hogs(port: int, path: str) -> int:
    """The status of a probe that comes after more connections than any port keeps."""
    allow_many_files()
    with contextlib.ExitStack() as stack:
        for start in itertools.islice(itertools.cycle(UNFINISHED), 900):
            hog = stack.enter_context(socket.create_connection(("127.0.0.1", port), PROBE_TIMEOUT))
            with contextlib.suppress(BrokenPipeError, ConnectionResetError):
                hog.sendall(start)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PROBE_TIMEOUT)) as probe:
            probe.request("GET", path)
            return probe.getresponse().status
