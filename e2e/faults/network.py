"""A private network of test hosts, with faults between them.

Each host is a network namespace that has no name: only a descriptor and the host's processes keep it alive, so
nothing is left behind however the test ends. No link or route joins the network to the machine's own.
"""

import ctypes
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> None:
    if result != 0:
        code = ctypes.get_errno()
        raise OSError(code, f"{os.strerror(code)}: the fault suite makes network namespaces, so run it as root")


def _this_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _returning() -> Iterator[None]:
    origin = _this_namespace()
    try:
        yield
    finally:
        try:
            _checked(_libc.setns(origin, CLONE_NEWNET))
        finally:
            os.close(origin)


class Host:
    """One network namespace."""

    def __init__(self, address: str = "") -> None:
        self.address = address
        with _returning():
            _checked(_libc.unshare(CLONE_NEWNET))
            self.descriptor = _this_namespace()
        self.path = f"/proc/{os.getpid()}/fd/{self.descriptor}"
        # Goes before a command, to run it on this host.
        self.prefix = ["nsenter", f"--net={self.path}"]

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and threads that this thread starts inside the block stay on this host for life."""
        with _returning():
            _checked(_libc.setns(self.descriptor, CLONE_NEWNET))
            yield

    def ip(self, *commands: str) -> None:
        self._feed(["ip", "-batch", "-"], commands)

    def nft(self, *commands: str) -> None:
        self._feed(["nft", "-f", "-"], commands)

    def _feed(self, program: list[str], lines: tuple[str, ...]) -> None:
        subprocess.run([*self.prefix, *program], input="\n".join(lines) + "\n", text=True, check=True)


class Network:
    """Hosts on one bridge, which has a namespace of its own."""

    def __init__(self) -> None:
        self._hosts: list[Host] = []
        self._dropping: set[Host] = set()
        self._switch = Host()
        self._switch.ip("link add switch type bridge", "link set switch up")

    def add_host(self) -> Host:
        number = len(self._hosts) + 1
        host = Host(f"10.77.0.{number}")
        self._hosts.append(host)
        self._switch.ip(
            f"link add port{number} type veth peer name eth0 netns {host.path}",
            f"link set port{number} master switch up",
        )
        host.ip(f"address add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up")
        host.nft("add table ip faults", "add chain ip faults in { type filter hook input priority 0; }")
        return host

    def drop(self, senders: list[Host], receivers: list[Host]) -> None:
        """Loses packets one way. The receiver drops them, so that the sender's kernel sees no error."""
        sources = ", ".join(host.address for host in senders)
        for receiver in receivers:
            self._dropping.add(receiver)
            receiver.nft(f"add rule ip faults in ip saddr {{ {sources} }} drop")

    def cut(self, one_side: list[Host], other_side: list[Host]) -> None:
        self.drop(one_side, other_side)
        self.drop(other_side, one_side)

    def heal(self) -> None:
        while self._dropping:
            self._dropping.pop().nft("flush chain ip faults in")

    def close(self) -> None:
        for host in [*self._hosts, self._switch]:
            os.close(host.descriptor)
