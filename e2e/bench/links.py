"""Faults on a pod's link. They strike all its traffic: the peers need their servers as zklock needs ZooKeeper."""

import contextlib
import itertools
import time
from collections.abc import Iterator

from bench.lab import Lab
from harness import Process
from harness.paths import CACHE
from kubernetes import cluster

_queues = itertools.count(1)


@contextlib.contextmanager
def _diverted(lab: Lab, address: str, target: str) -> Iterator[None]:
    def change(verb: str) -> None:
        rules = [f"{verb} {side} {address} -j {target}" for side in ("PREROUTING -s", "POSTROUTING -d")]
        text = "\n".join(["*mangle", *rules, "COMMIT", ""])
        cluster.run(*lab.prefix, "iptables-restore", "--wait", "--noflush", stdin=text)

    change("-A")
    try:
        yield
    finally:
        change("-D")


def cut(lab: Lab, address: str) -> contextlib.AbstractContextManager[None]:
    return _diverted(lab, address, "DROP")


def stall(lab: Lab, address: str, seconds: float) -> float:
    """Holds the pod's packets for about this long and then delivers them all. Returns how long it was.

    Dropping them would not do: TCP doubles its pause at each retransmission, so the silence could last twice as long.
    """
    queue = next(_queues)
    argv = [*lab.prefix, CACHE / "bin" / "bench-delay", "--stall", str(queue)]
    with Process(argv, lab.logs / "stall.log", piped=True) as relay:
        assert relay.popen.stdin and relay.popen.stdout
        assert relay.popen.stdout.readline(), f"the stall did not start: {relay.output()}"
        with _diverted(lab, address, f"NFQUEUE --queue-num {queue}"):
            began = time.monotonic()
            time.sleep(seconds)
        relay.popen.stdin.close()
        length = time.monotonic() - began
        assert relay.wait() == 0, f"the stall failed: {relay.output()}"
    return length
