"""Servers that are slow because a crowd has come to them at once, as it does when another server dies."""

import time

import pytest

from harness import wait_until
from harness.checks import line, line_up

# At this timeout a server that may be frozen gets 2 s for a handshake, and one that is known to be busy gets 8 s.
TIMEOUT = "24s"
# A handshake waits for four replies or more.
REPLY_DELAY = 0.8
TLS_SERVER_HELLO = b"\x16\x03\x03"
# How a server's key share begins: the extension's number, its length, and the group.
X25519, X25519_MLKEM768 = bytes.fromhex("0033 0024 001d"), bytes.fromhex("0033 0464 11ec")


class Client:
    """A sidecar with two ways to the server, which it takes for two servers."""

    def __init__(self, secured, name):
        self.proxies = self.first, self.second = secured.proxy(), secured.proxy()
        self.second.refuse()
        servers = ",".join(proxy.address for proxy in self.proxies)
        (self.sidecar,) = line_up(secured, name, servers=servers, credentials=secured.credentials)
        self.handshakes = []

    def reconnect_to_busy_servers(self):
        for proxy in self.proxies:
            proxy.on_reply = self._note_handshake
            proxy.reply_delay = REPLY_DELAY
        self.second.heal()
        self.first.cut()

    def _note_handshake(self, reply):
        if reply.startswith(TLS_SERVER_HELLO):
            self.handshakes.append(time.monotonic())

    def wait_resumed(self):
        wait_until(lambda: '"resumed":true' in self.sidecar.process.output(), f"{self.sidecar.name} to resume")
        for proxy in self.proxies:
            proxy.reply_delay = 0


@pytest.mark.parametrize("scheme", ["mutual-tls"])
@pytest.mark.slow
def test_the_holder_goes_first_and_nobody_gives_up_on_a_handshake(secured):
    secured.define(session_timeout=TIMEOUT, credentials=secured.credentials)
    holder = Client(secured, "a")
    token = holder.sidecar.wait_held()
    waiters = [Client(secured, "b"), Client(secured, "c")]

    for client in (*waiters, holder):
        client.reconnect_to_busy_servers()
    for client in (holder, *waiters):
        client.wait_resumed()

    assert [len(client.handshakes) for client in (holder, *waiters)] == [1, 1, 1]
    assert all(waiter.handshakes[0] > holder.handshakes[0] + REPLY_DELAY for waiter in waiters)
    assert (holder.sidecar.wait_held(), line(holder.sidecar)) == (token, (["a"], ["b", "c"]))


@pytest.mark.parametrize("scheme", ["mutual-tls"])
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
@pytest.mark.slow
def test_the_key_exchange_is_one_that_costs_the_server_little(secured, host):
    secured.server.kill()
    secured.serve_tls(secured.authority, "DNS:localhost,IP:127.0.0.1")
    secured.server.start()
    proxy, replies = secured.proxy(), []
    proxy.on_reply = replies.append
    secured.define(servers=f"{host}:{proxy.port}", session_timeout=TIMEOUT, credentials=secured.credentials)
    # A client may need several tries at a server that has just started. A hello that asks it for another group has no
    # key share, and so fails too.
    hellos = [reply for reply in replies if reply.startswith(TLS_SERVER_HELLO)]
    assert hellos
    for hello in hellos:
        assert X25519 in hello or X25519_MLKEM768 in hello
