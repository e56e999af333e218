"""The ways to wait too long, or not long enough. Every library must avoid each, and a naive client must not."""

import contextlib
import re
import socket

from clients.duel import LOCK, Duel
from clients.scenes import HANDED_BACK, LONG
from clients.worker import Worker
from harness import Site, in_background
from harness.paths import program
from harness.process import Argv

# Each answer is due at once, and each mistake is a wait without end.
AT_ONCE = 10


def nested_hold(site: Site, argv: Argv) -> None:
    """A hold inside one of the same owner shares its grant, in a grace too, and so never waits for it."""
    duel = Duel(site, argv, "hold", LONG)
    duel.begin(owner="me", grace=120_000)

    def nest() -> None:
        duel.worker.send("nest")
        nested = duel.worker.wait("nested", timeout=AT_ONCE)
        assert nested.fields.get("tokens") == str(duel.worker.token()), nested
        duel.worker.lines.remove(nested)

    nest()
    duel.ask_to_stop()
    duel.worker.wait("stopping")
    nest()
    assert duel.rival_waits() and not duel.worker.said("ended")
    duel.worker.finish()
    duel.wait_for_rival(HANDED_BACK)
    duel.judge(until=duel.worker.said("returned"))


def lead_under_the_wrapper(site: Site, argv: Argv) -> None:
    """`zklock run` leads for the program, whose own `lead` would wait for it."""
    site.define(LOCK)
    sidecar = site.sidecar("own", lock=LOCK, attached=True)
    link = site.directory / "link.sock"
    link.symlink_to(sidecar.socket)
    worker = Worker.start(site, [program(), "run", "--", *argv], link)
    worker.call("lead")
    assert "zklock run" in worker.wait("failed", timeout=AT_ONCE)["detail"]
    assert worker.failure() == ("refused", "AlreadyLeading")


def path_that_is_no_socket(site: Site, argv: Argv) -> None:
    """The client has never reached a sidecar, so it says at once what is wrong."""
    path = site.directory / "zklock.sock"
    worker = Worker.start(site, argv, path)

    def each_call_fails() -> None:
        for verb, fields in (("hold", [("lock", LOCK)]), ("lead", [])):
            worker.call(verb, *fields)
            detail = worker.wait("failed", timeout=AT_ONCE)["detail"]
            assert worker.failure() == ("nosocket", "NoSocket")
            assert str(path) in detail and "ZKLOCK_SOCKET" in detail and "zklock.dev/lock" in detail

    path.touch()
    each_call_fails()
    path.unlink()
    each_call_fails()
    path.mkdir()
    each_call_fails()


def timeout_that_runs_out_between_attempts(site: Site, argv: Argv) -> None:
    """A timeout of zero is a try, which may take ten seconds. So no attempt of a timed hold asks with that."""
    path = site.directory / "zklock.sock"
    listener = site.cleanup.enter_context(socket.create_server(str(path), family=socket.AF_UNIX))
    site.cleanup.callback(listener.shutdown, socket.SHUT_RDWR)
    asked: list[float] = []

    def hang_up_on_each_request() -> None:
        while True:
            with listener.accept()[0] as connection, contextlib.suppress(ConnectionError):
                request = b""
                while more := connection.recv(4096):
                    request += more
                    if timeout := re.search(rb'"timeout": ?"([\d.]+)\w*"', request):
                        asked.append(float(timeout[1]))
                        break

    in_background(hang_up_on_each_request)
    worker = Worker.start(site, argv, path)
    for milliseconds in (1000, 250, 101, 100, 2, 1):
        worker.call("hold", lock=LOCK, timeout=milliseconds)
        assert worker.failure()[0] in ("nosocket", "timeout")
    assert asked and all(asked), f"the hold became a try: {asked}"


SCENES = (nested_hold, lead_under_the_wrapper, path_that_is_no_socket, timeout_that_runs_out_between_attempts)
