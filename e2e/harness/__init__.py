"""Real servers, sidecars and peers for the end-to-end tests, and the clients that talk to them."""

from harness.http import Client, Response, Stream
from harness.paths import REPO, program
from harness.process import Process, free_port
from harness.proxy import Proxy
from harness.sidecar import Hold, Sidecar, define, zklock
from harness.site import Site
from harness.waiting import boot_time, in_background, stays, wait_equal, wait_until
from harness.zookeeper import Endpoint, ZooKeeper

__all__ = [
    "REPO",
    "Client",
    "Endpoint",
    "Hold",
    "Process",
    "Proxy",
    "Response",
    "Sidecar",
    "Site",
    "Stream",
    "ZooKeeper",
    "boot_time",
    "define",
    "free_port",
    "in_background",
    "program",
    "stays",
    "wait_equal",
    "wait_until",
    "zklock",
]
