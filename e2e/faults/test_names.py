"""Servers named as real networks name them, through the C library's resolver, on a host with no way out."""

import contextlib
import os
from pathlib import Path

import pytest

from faults.name_server import NameServer
from faults.network import Host
from harness import Proxy, Site, boot_time, free_port, stays, wait_until
from harness.checks import promised_until
from security.secured import Secured

NAME = "zk.test"
# A connection may take a third of this.
TIMEOUT = "6s"
CLOSED = ["127.0.1.1", "127.0.1.2"]
SILENT = ["127.0.2.1", "127.0.2.2", "127.0.2.3"]

plain_and_tls = pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A server with a plain port, and one for mutual TLS whose certificate has the name and no address."""
    host = Host()
    host.ip("link set lo up")
    host.nft(
        "add table ip faults",
        "add chain ip faults in { type filter hook input priority 0; }",
        "add rule ip faults in ip daddr 127.0.2.0/24 drop",
    )
    with Secured(tmp_path_factory.mktemp("names"), "mutual-tls") as secured:
        secured.cleanup.callback(os.close, host.descriptor)
        secured.host = host
        secured.serve_tls(secured.authority, valid_for=f"DNS:{NAME}")
        secured.server.prefix = host.prefix
        secured.server.start(wait=False)
        with host.entered():
            secured.server.wait_serving()
        secured.define(servers=secured.server.address, session_timeout=TIMEOUT, prefix=host.prefix)
        yield secured


class NamedSite(Site):
    """Its programs know the server only by a name, which leads wherever `dns` says."""

    def __init__(self, secured, tls):
        super().__init__(secured.zookeeper if tls else secured.server)
        self.host, self.port = secured.host, free_port()
        with self.host.entered():
            self.dns = self.cleanup.enter_context(NameServer(self.directory))
        self.options = {
            "servers": f"{NAME}:{self.port}",
            "prefix": [*self.host.prefix, *self.dns.prefix],
            "credentials": secured.credentials if tls else None,
        }

    def listen(self, address):
        """Makes the server answer at this address."""
        with self.host.entered():
            return self.cleanup.enter_context(Proxy(self.zookeeper, address, self.port))

    def contender(self, **options):
        return self.sidecar("a", lock="job", **{**self.options, **options})

    def holder(self):
        self.define(session_timeout=TIMEOUT, **self.options)
        self.dns.lookups.clear()
        holder = self.contender()
        return holder, holder.wait_held()


@pytest.fixture
def named(secured, tls):
    with NamedSite(secured, tls) as site:
        yield site


@contextlib.contextmanager
def outlasting_its_lease(holder):
    """The holder must still have its grant when all that it was promised before the block has run out."""
    with holder.watch() as watch:
        before = watch.next(held=True)
        yield
        wait_until(lambda: boot_time() > promised_until(before))
    assert str(holder.wait_held()) == before["token"]


def resolver_threads(sidecar):
    names = []
    for thread in Path(f"/proc/{sidecar.process.pid}/task").iterdir():
        with contextlib.suppress(OSError):
            names.append((thread / "comm").read_text())
    return names.count("resolver\n")


@plain_and_tls
@pytest.mark.slow
def test_the_one_live_address_of_a_name_is_found_through_a_slow_resolver_and_found_again(named):
    live, hung = named.listen("127.0.3.1"), named.listen("127.0.3.2")
    hung.drop()
    named.dns.addresses[NAME] = [*SILENT, hung.host, *CLOSED, live.host]
    named.dns.delay = 2.5
    holder, _ = named.holder()

    hung.close()
    named.dns.delay = None
    with outlasting_its_lease(holder):
        live.cut()


@plain_and_tls
@pytest.mark.slow
def test_a_name_is_looked_up_again_only_when_its_address_fails_and_may_move_to_ipv6(named):
    def resumed_on_one_look_up():
        began = boot_time()
        holder, _ = named.holder()
        old.cut()
        wait_until(lambda: '"resumed":true' in holder.process.output())
        if named.dns.lookups == [NAME]:
            return holder
        # An address that is slow to answer counts as failing, once its look-up is a second old.
        assert boot_time() - began >= 1, named.dns.lookups
        assert holder.process.terminate() == 0
        return None

    old, new = named.listen("127.0.3.1"), named.listen("::1")
    named.dns.addresses[NAME] = [old.host]
    holder = wait_until(resumed_on_one_look_up, "a holder that connects twice on one look-up")

    named.dns.addresses[NAME] = [new.host]
    with outlasting_its_lease(holder):
        old.close()


@pytest.mark.parametrize("tls", [False])
@pytest.mark.slow
def test_a_stuck_look_up_takes_one_thread_and_holds_up_neither_another_server_nor_the_exit(named):
    named.dns.addresses[NAME] = [named.listen("127.0.3.1").host]
    named.define(session_timeout=TIMEOUT, **named.options)
    named.dns.delay = None
    stuck = named.contender()
    named.contender(servers=f"{NAME}:{named.port},127.0.3.1:{named.port}").wait_held()
    wait_until(lambda: resolver_threads(stuck))
    stays(lambda: resolver_threads(stuck) == 1, 2.5)
    # The look-up has a minute left.
    assert stuck.process.terminate() == 0


@pytest.mark.parametrize("tls", [False])
def test_a_name_that_does_not_exist_is_reported_and_used_once_it_does(named):
    live = named.listen("127.0.3.1")
    named.define(session_timeout=TIMEOUT, **{**named.options, "servers": live.address})
    sidecar = named.contender()
    message = sidecar.wait_for(reason="ZooKeeperUnreachable")["message"]
    assert f"{NAME}:{named.port} (failed to lookup" in message
    named.dns.addresses[NAME] = [live.host]
    sidecar.wait_held()


@pytest.mark.parametrize("tls", [True])
@pytest.mark.slow
def test_tls_verifies_the_name_and_heeds_revocation(named, secured):
    named.dns.addresses = {name: [named.listen(f"127.0.3.{n}").host] for n, name in enumerate([NAME, "other.test"], 1)}
    misnamed = named.contender(servers=f"other.test:{named.port}")
    assert 'not valid for name "other.test"' in misnamed.wait_for(reason="TlsFailed")["message"]

    ca = secured.files["ca.crt"] + secured.authority.revocation_list("server")
    wary = named.contender(credentials=secured.folder({**secured.files, "ca.crt": ca}))
    assert "Revoked" in wary.wait_for(reason="TlsFailed")["message"]

    anonymous = named.contender(credentials=secured.folder({"ca.crt": secured.files["ca.crt"]}))
    assert "tls.crt" in anonymous.wait_for(reason="TlsFailed")["message"]
