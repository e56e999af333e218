"""The ways to lose a lock. Every library must come through each, and a naive client must not."""

import contextlib
import signal

from clients.duel import LOCK, Breach, Duel, now
from clients.wall_clock import WallClock
from clients.worker import Line
from harness import Site, boot_time, stays, wait_until
from harness.checks import A_WHILE, promised_until
from harness.process import Argv

# A grant outlasts a stall of 1.9 s at this timeout, but only one of 0.8 s at 4s.
SHORT = "6s"
# Its promises last over 20 s, so a rival that is granted within HANDED_BACK seconds did not wait one out.
LONG = "40s"
HANDED_BACK = 10
HOUR = 3600


def frozen_sidecar(site: Site, argv: Argv, verb: str) -> None:
    duel = Duel(site, argv, verb, SHORT)
    duel.begin()
    duel.sidecar.process.signal(signal.SIGSTOP)
    duel.judge_signal()
    assert duel.worker.failure() == ("lost", "PromiseExpired")


def killed_sidecar(site: Site, argv: Argv, verb: str) -> None:
    duel = Duel(site, argv, verb, SHORT)
    duel.begin()
    duel.sidecar.process.kill()
    duel.judge_signal()
    assert duel.worker.failure() == ("lost", "SidecarGone")

    # The same client asks again while there is no sidecar, and is served by the next one.
    duel.ask()
    stays(lambda: not duel.worker.lines, A_WHILE)
    duel.sidecar.start()
    last = duel.wait_for_rival().grant.token
    duel.rival.close()
    assert last and duel.worker.token() > last
    duel.worker.finish()


def cut_off_sidecar(site: Site, argv: Argv, verb: str) -> None:
    duel = Duel(site, argv, verb, SHORT)
    duel.begin()
    duel.link.drop()
    duel.judge_signal()
    assert duel.worker.failure()[0] == "lost"


def planned_stop(site: Site, argv: Argv, verb: str, released: bool = False, watch: float = A_WHILE) -> None:
    """The work is slow to obey, and the lock stays with it until it has returned."""
    duel = Duel(site, argv, verb, LONG, released)
    duel.begin(work="ignore")
    reason = duel.ask_to_stop()
    assert duel.worker.wait("ended")["reason"] == reason
    with contextlib.suppress(AssertionError):  # an early grant is for the checker to report
        stays(duel.rival_waits, watch)
    if not duel.rival_waits():
        duel.judge(until=None)
    duel.worker.send("return")
    duel.wait_for_rival(HANDED_BACK)
    duel.judge(until=duel.worker.wait("returned"))
    assert duel.worker.failure() == ("lost", reason)
    assert duel.worker.said("stopping")


def unread_answer(site: Site, argv: Argv, verb: str, watch: float = 2 * A_WHILE) -> None:
    """The grant comes and goes while the application is paused, and nothing follows it on the socket."""
    duel = Duel(site, argv, verb, SHORT)
    duel.line_up()
    duel.wait_for_renewals(1)  # time for a leader's stream to open, which nothing outside shows
    duel.worker.process.signal(signal.SIGSTOP)
    duel.unblock()
    duel.wait_for_renewals(2)
    (holder,) = duel.rival_sidecar.queue(LOCK)["holders"]
    assert holder["name"] == "own"
    duel.sidecar.process.signal(signal.SIGSTOP)
    duel.wait_for_rival()
    duel.worker.process.signal(signal.SIGCONT)
    with contextlib.suppress(AssertionError):  # a stale grant is for the checker to report
        stays(lambda: not duel.worker.said("granted"), watch)
    duel.judge(until=duel.worker.said("ended"))

    duel.sidecar.process.signal(signal.SIGCONT)
    last = duel.wait_for_rival().grant.token
    duel.rival.close()
    assert last and duel.worker.token() > last


def paused_application(site: Site, argv: Argv, verb: str) -> None:
    """It wakes to renewals that are as stale as its promise, and to a sidecar that says no more."""
    duel = Duel(site, argv, verb, SHORT)
    duel.begin()
    duel.worker.process.signal(signal.SIGSTOP)
    duel.wait_for_renewals(2)
    duel.sidecar.process.signal(signal.SIGSTOP)
    duel.wait_for_rival()
    woken = now()
    duel.worker.process.signal(signal.SIGCONT)
    # A client that believed those renewals would work for well over 2 s more.
    if (late := duel.worker.wait("ended").at - woken) > 1500:
        raise Breach(f"the signal came {late} ms after waking")
    assert duel.worker.failure() == ("lost", "PromiseExpired")


def polling_work(site: Site, argv: Argv, verb: str) -> None:
    """It wakes from a pause beside busy threads, and reads its signal before any timer has had a turn."""
    duel = Duel(site, argv, verb, SHORT)
    duel.begin(work="poll")
    duel.wait_for_renewals(1)  # time for the threads to start
    duel.worker.process.signal(signal.SIGSTOP)
    duel.sidecar.process.signal(signal.SIGSTOP)
    duel.wait_for_rival()
    duel.worker.process.signal(signal.SIGCONT)
    duel.judge(until=Line("working", {"at": duel.worker.wait("ended")["working"]}))
    assert duel.worker.failure() == ("lost", "PromiseExpired")


def lowered_timeout(site: Site, argv: Argv, verb: str) -> None:
    """The old lease runs down to the new length. Meanwhile each event promises the same end, and the work goes on."""
    duel = Duel(site, argv, verb, LONG)
    duel.begin()
    with duel.sidecar.hold_stream({"name": LOCK, "key": "metronome"}) as stream:
        stream.next(held=True)
        site.define(LOCK, session_timeout="4s")
        wait_until(lambda: len(stream.events) > 2, "events under the new timeout")
        old_lease_ends = promised_until(*stream.events)
    stays(lambda: not duel.worker.said("ended"), old_lease_ends - boot_time(), "the work to outlast the old lease")
    duel.sidecar.process.signal(signal.SIGSTOP)
    duel.wait_for_rival(60)  # the holder's session still has the old timeout
    duel.judge_signal()


def jumping_wall_clock(site: Site, argv: Argv, verb: str) -> None:
    clock = WallClock(site.directory)
    duel = Duel(site, argv, verb, SHORT, env=clock.env)
    duel.begin()
    duel.wait_for_renewals(1)  # a session's first takes about as long as the naive client waits for one
    clock.shift(duel.worker, HOUR)
    duel.wait_for_renewals(2)
    duel.sidecar.process.signal(signal.SIGSTOP)
    stays(lambda: not duel.worker.said("ended"), A_WHILE, "a healthy grant to outlast a jump forward")
    clock.shift(duel.worker, -HOUR)
    duel.judge_signal()


def throwing_work(site: Site, argv: Argv, verb: str) -> None:
    duel = Duel(site, argv, verb, LONG)
    duel.begin()
    thrown = now()
    duel.worker.send("throw")
    assert duel.worker.failure()[0] == "work"
    assert duel.wait_for_rival(HANDED_BACK).start >= thrown - 1  # the two clocks are rounded apart
    duel.judge(until=duel.worker.said("returned") or duel.worker.said("granted"))


def deaf_work(site: Site, argv: Argv, verb: str) -> None:
    """Work that never obeys is told in time, cannot keep the lock, and learns on returning that it had lost it."""
    duel = Duel(site, argv, verb, SHORT)
    duel.begin(work="ignore")
    duel.ask_to_stop()
    duel.judge_signal()
    assert not duel.worker.said("done", "failed"), "the call ended while its work ran"
    duel.worker.send("return")
    assert duel.worker.failure()[0] == "lost"


def grace_that_suffices(site: Site, argv: Argv, verb: str, released: bool = False) -> None:
    duel = Duel(site, argv, verb, SHORT, released)
    duel.begin(grace=120_000)
    assert not duel.worker.said("stopping")
    duel.ask_to_stop()
    duel.worker.wait("stopping")
    stays(lambda: duel.rival_waits() and not duel.worker.said("ended"), 5, "the grace to outlast a promise")
    duel.worker.finish()
    duel.judge(until=duel.worker.said("returned"))


def grace_that_runs_out(site: Site, argv: Argv, verb: str) -> None:
    # The work is told a fifth of a promise before the rival is granted, which at this timeout is 1.3 s or more.
    duel = Duel(site, argv, verb, "12s")
    duel.begin(grace=12_000, work="ignore")
    duel.ask_to_stop()
    duel.judge_signal()
    stopping, ended = duel.worker.wait("stopping"), duel.worker.wait("ended")
    assert ended.at - stopping.at > 3000, "the work got no grace"


def killed_application(site: Site, argv: Argv, verb: str) -> None:
    """Its promise dies with it, so the lock passes on with no wait."""
    duel = Duel(site, argv, verb, LONG)
    duel.begin()
    duel.worker.process.kill()
    wait_until(lambda: not duel.rival_waits(), "the rival's grant", HANDED_BACK)


SCENES = (
    frozen_sidecar,
    killed_sidecar,
    cut_off_sidecar,
    planned_stop,
    unread_answer,
    paused_application,
    polling_work,
    lowered_timeout,
    jumping_wall_clock,
    throwing_work,
    deaf_work,
    grace_that_suffices,
    grace_that_runs_out,
    killed_application,
)
