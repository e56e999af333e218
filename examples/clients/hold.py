#!/usr/bin/env python3
"""Takes one key of a lock, works in steps while it is held, and releases it.

Usage: hold.py LOCK KEY STEPS
"""

import contextlib
import http.client
import json
import os
import socket
import sys
import time
from typing import Any


class Refused(Exception):
    pass


def call(method: str, path: str, body: object = None, timeout: float = 2) -> Any:
    with contextlib.closing(http.client.HTTPConnection("localhost")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(timeout)
        connection.sock.connect(os.environ.get("ZKLOCK_SOCKET", "/run/zklock/zklock.sock"))
        connection.request(method, path, json.dumps(body) if body else None)
        response = connection.getresponse()
        answer = json.loads(response.read() or "null")
    if response.status >= 300:
        raise Refused(f"{answer['reason']}: {answer['detail']}")
    return answer


def work(token: str, step: int, deadline: float) -> None:
    """Your work goes here. It does nothing after `deadline`, and passes the token to whatever it changes."""
    time.sleep(0.1)
    if time.monotonic() >= deadline:
        raise TimeoutError("the promise ran out")
    print(f"token {token} step {step}", flush=True)


def main(lock: str, key: str, steps: int) -> None:
    request = {"locks": [{"name": lock, "key": key}], "timeout": "1m", "ttl": "15s"}
    hold = call("POST", "/v1/holds", request, timeout=70)
    path = f"/v1/holds/{hold['id']}"
    try:
        for step in range(1, steps + 1):
            # A promise counts from before the request, since the answer may have been slow.
            asked = time.monotonic()
            deadline = asked + call("PUT", path)["validForMs"] / 1000
            work(hold["locks"][0]["token"], step, deadline)
    finally:
        # If this fails, the hold has ended already or will with its ttl.
        with contextlib.suppress(Refused, OSError):
            call("DELETE", path)


if __name__ == "__main__":
    if len(sys.argv) != 4 or not sys.argv[3].isdigit():
        sys.exit("usage: hold.py LOCK KEY STEPS")
    try:
        main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    except (Refused, OSError) as error:
        sys.exit(str(error))
