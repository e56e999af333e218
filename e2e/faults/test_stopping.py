"""A fault strikes during a planned stop, while the lock is being kept for a holder that is slow to end."""

import signal

import pytest

from faults.checker import Grant, Promise
from faults.contest import DELAYED, EXCLUSIVE, READER, SEMAPHORE, TAKEOVER, TAKEOVER_SEMAPHORE, WRITER
from faults.ensemble import connect_string, machines, sleep_until_tick
from faults.lab import TIMEOUT
from faults.recorder import now
from harness import stays
from local.running import LOST, Run

pytestmark = pytest.mark.slow

# The shell ends at its stop signal, and leaves a worker that ends only when it is killed.
SLOW_TO_END = """
(trap '' TERM; while :; do note worker; sleep 0.1; done) &
wait
"""


def ask_to_stop(contest):
    """Unlike `Contender.step_down`, this hands no promise back."""
    holder = contest["holder"]
    holder.sidecar.revoke(holder.token(), key=contest.mode.key).expect(200)


def strike(lab, fault, own_server):
    if fault == "its traffic is dropped":
        lab.network.cut([lab.hosts["holder"]], machines(lab.ensemble.servers))
    elif fault == "its server is cut off":
        sleep_until_tick(0.3)
        lab.network.cut([own_server.machine], machines(lab.ensemble.other_than(own_server)))
    elif fault == "its sidecar freezes":
        for contest in lab.contests:
            contest["holder"].sidecar.process.signal(signal.SIGSTOP)


def line_up(lab, **options):
    """Puts the holders alone on one follower, and returns it."""
    server = lab.ensemble.with_role("follower")
    rest = connect_string(lab.ensemble.other_than(server))
    lab.ensemble.time_pings(0.9)
    lab.line_up(servers=lambda _, role: server.address if role == "holder" else rest, **options)
    return server


def expect_the_lock_to_be_kept(lab):
    stays(lambda: not any(lab.tokens("next")), TIMEOUT + 1, "the lock to be kept for longer than any one promise")


def recover(lab):
    for contest in lab.contests:
        contest["holder"].sidecar.process.signal(signal.SIGCONT)
    lab.recover()


@pytest.mark.parametrize("fault", ["its traffic is dropped", "its server is cut off"])
def test_a_stream_s_or_a_hold_s_grace_ends_with_its_lease(lab, fault):
    server = line_up(lab, graces={"holder": "10m"})
    lab.each(ask_to_stop)
    expect_the_lock_to_be_kept(lab)
    assert all(lab.tokens("holder"))

    strike(lab, fault, server)
    lab.expect_handover(now())
    assert not any(lab.tokens("holder"))
    recover(lab)


@pytest.mark.parametrize("fault", [None, "its server is cut off", "its sidecar freezes"])
def test_a_command_s_tree_is_dead_before_the_lock_passes(lab, fault):
    def start(contest):
        run = Run(lab, contest["holder"].sidecar, SLOW_TO_END, "--grace=10m" if fault else f"--grace={2 * TIMEOUT}s")
        first = run.noted("worker")
        grant = Grant("holder", first.token, reads="holder" in contest.mode.readers)
        # A note's time is cut to a hundredth of a second, which must not put it before its grant.
        start = int(first.time * 1000) + 10
        contest.commands.append(lambda: Promise(grant, start, int(run.notes()[-1].time * 1000)))
        return run

    server = line_up(lab, modes=[EXCLUSIVE, WRITER, READER, SEMAPHORE, DELAYED, TAKEOVER, TAKEOVER_SEMAPHORE])
    runs = [start(contest) for contest in lab.contests]
    lab.each(ask_to_stop)
    expect_the_lock_to_be_kept(lab)

    strike(lab, fault, server)
    lab.expect_handover(now())
    assert [run.tree() for run in runs] == [set()] * len(runs)
    assert {run.process.wait() for run in runs} == {LOST}
    recover(lab)
