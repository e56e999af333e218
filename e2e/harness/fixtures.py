"""The pytest plugin: one ZooKeeper server for a run, and a namespace on it for each test."""

import contextlib
import os
import socket
import tempfile
from collections.abc import Generator, Iterator
from pathlib import Path

import pytest

from harness.namespace import BaseNamespace
from harness.site import Site
from harness.waiting import in_background
from harness.zookeeper import Endpoint, ZooKeeper

pytest.register_assert_rewrite("harness.checks")

_DESK = "ZKLOCK_E2E_DESK"


def pytest_configure(config: pytest.Config) -> None:
    """The process that outlives all xdist workers owns the server, and starts it when the first of them asks."""
    if hasattr(config, "workerinput"):
        return
    stack = contextlib.ExitStack()
    config.add_cleanup(stack.close)
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="zklock-")))
    os.environ[_DESK] = str(directory / "desk.sock")
    desk = stack.enter_context(socket.create_server(os.environ[_DESK], family=socket.AF_UNIX))
    server = ZooKeeper(directory, jvm=["-Dznode.container.checkIntervalMs=1000"])
    stack.callback(server.kill)

    def answer() -> None:
        while True:
            with desk.accept()[0] as asker:
                try:
                    asker.sendall(str(server.port if server.process else server.start().port).encode())
                except (AssertionError, OSError) as error:
                    asker.sendall(str(error).encode())

    in_background(answer)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Shows the logs of a failed test's processes, and the state of its Kubernetes namespaces."""
    report = yield
    if report.failed and report.when != "teardown":
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Site):
                report.sections.append((f"logs of {value.namespace}", value.logs()))
            elif isinstance(value, BaseNamespace) and report.when == "call":
                report.sections.append((f"namespace {value.name}", value.report()))
    return report


@pytest.fixture(scope="session")
def zookeeper() -> Endpoint:
    """The shared server. It grants timeouts from 1 s to 40 s, and sweeps empty containers every second."""
    with socket.socket(socket.AF_UNIX) as desk:
        desk.connect(os.environ[_DESK])
        answer = desk.recv(65536).decode()
    assert answer.isdigit(), f"the shared ZooKeeper did not start: {answer}"
    return Endpoint("127.0.0.1", int(answer))


@pytest.fixture
def site(zookeeper: Endpoint) -> Iterator[Site]:
    with Site(zookeeper) as site:
        yield site


@pytest.fixture
def lone_site(tmp_path: Path) -> Iterator[Site]:
    """A site on a server of its own, for tests that read the server's counters. Its root is new, and must settle."""
    with ZooKeeper(tmp_path) as server, Site(server) as site:
        yield site
