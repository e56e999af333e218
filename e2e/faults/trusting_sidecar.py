"""A deliberately unsafe stand-in for `zklock serve`: it says "held" for as long as it is first and connected.

Usage: trusting_sidecar.py SERVERS PATH SOCKET
"""

import contextlib
import json
import socketserver
import sys
import time
from http.server import BaseHTTPRequestHandler

from kazoo.client import KazooClient

PROMISE_MS = 500


def main(servers: str, path: str, socket_path: str) -> None:
    client = KazooClient(servers, timeout=4)
    client.start()
    lock = client.Lock(path)
    token = None

    def status() -> bytes:
        until = int(time.clock_gettime(time.CLOCK_BOOTTIME) * 1000) + PROMISE_MS
        held = token is not None and client.connected
        return json.dumps({"held": held, "token": token, "validForMs": PROMISE_MS, "validUntilBootMs": until}).encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            streaming = self.path.endswith("/watch")
            self.send_response_only(200)
            self.send_header("Content-Type", "text/event-stream" if streaming else "application/json")
            self.end_headers()
            with contextlib.suppress(OSError):
                while streaming:
                    self.wfile.write(b"data: " + status() + b"\n\n")
                    time.sleep(PROMISE_MS / 2000)
                self.wfile.write(status())

    server = socketserver.ThreadingUnixStreamServer(socket_path, Handler)
    client.handler.spawn(server.serve_forever)
    lock.acquire()
    token = str(client.exists(f"{path}/{lock.node}").czxid)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
