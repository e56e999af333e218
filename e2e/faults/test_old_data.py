"""Old data returns under running sidecars, and nobody keeps them away from it."""

import signal

import pytest

from faults.contest import EXCLUSIVE, KEYED, ROLES, SEMAPHORE, TAKEOVER, Contest
from faults.ensemble import connect_string, machines
from faults.lab import TIMEOUT
from faults.recorder import now
from harness import stays, wait_equal, wait_until
from local.running import Run

pytestmark = pytest.mark.slow

MODES = [EXCLUSIVE, SEMAPHORE, KEYED, TAKEOVER]


def election(server):
    return int(server.last_zxid(), 16) >> 32


def nobody_holds(lab):
    return not any(each.token() for contest in lab.contests for each in contest.contenders.values())


@pytest.fixture
def new_ensemble(world):
    """With hardly a write before its second election. Otherwise ZooKeeper may splice, as in loops/test_splice.py."""
    _, ensemble, _ = world
    ensemble.wipe()


@pytest.mark.usefixtures("new_ensemble")
def test_two_servers_come_back_empty_and_later_the_third_wins_an_election_with_the_old_data(lab):
    # The old data must have seen more elections than the new will, or it would not win.
    lab.ensemble.with_role("leader").kill()
    lab.ensemble.start()
    lab.line_up(MODES)
    lab.define_lock("wrapped", EXCLUSIVE)
    third = lab.ensemble.with_role("leader")
    pair, old_election = lab.ensemble.other_than(third), election(third)

    lab.ensemble.kill()
    for server in pair:
        server.wipe()
        server.start(wait=False)
    wait_equal(lambda: {server.mode() for server in pair}, {"leader", "follower"}, timeout=90)
    assert election(pair[0]) < old_election
    lab.each(Contest.new_era)
    lab.define_all()
    lab.define_lock("wrapped", EXCLUSIVE)
    lab.each(Contest.go_round)
    where = {"lock": "wrapped", "servers": connect_string(lab.ensemble.servers)}
    stalled = lab.sidecar("stalled", prefix=lab.hosts["holder"].prefix, **where)
    runs = [Run(lab, stalled, "work command", "--rejoin")]
    runs[0].noted("command")
    standby = lab.sidecar("standby", prefix=lab.hosts["next"].prefix, **where)
    runs.append(Run(lab, standby, "work command", "--rejoin"))
    standby.wait_for(reason="Queued")

    third.start(wait=False)
    wait_until(lambda: third.command("ruok"), "the third server to run", timeout=90)
    stalled.process.signal(signal.SIGSTOP)
    lab.ensemble.with_role("leader").kill()
    wait_equal(third.mode, "leader", timeout=90)
    standby.wait_for(reason="StaleData")
    stalled.process.signal(signal.SIGCONT)
    stalled.wait_for(reason="StaleData")
    wait_until(lambda: nobody_holds(lab))
    # Long enough for the revived sessions to expire, and leave each lock free.
    stays(lambda: nobody_holds(lab), 2 * TIMEOUT)
    assert runs[1].notes() == []

    lab.each(Contest.new_era)
    renewed = now()
    third.java("org.apache.zookeeper.ZooKeeperMain", "-server", third.address, "deleteall", "/zklock")
    lab.define_all()
    lab.define_lock("wrapped", EXCLUSIVE)
    lab.each(Contest.go_round)
    wait_until(lambda: any(note.time * 1000 > renewed for run in runs for note in run.notes()), "the work to resume")
    tokens = [note.token for note in sorted((note for run in runs for note in run.notes()), key=lambda note: note.time)]
    assert tokens == sorted(tokens) and tokens[0] < tokens[-1]


def test_a_backup_whose_tokens_do_not_fall_is_used_once_the_lost_promises_must_be_over(lab):
    lab.prepare(MODES)
    backup = lab.ensemble.back_up(lab.directory / "backup")
    lab.each(lambda contest: [lab.join(contest, role) for role in contest.mode.roles])

    lab.network.cut([lab.hosts[role] for role in ROLES], machines(lab.ensemble.servers))
    lab.ensemble.restore(backup)
    lab.ensemble.start()
    lab.each(Contest.new_era)
    reachable = now()
    lab.recover()
    # These servers take longer to start than a promise lasts, so an overlap alone could not show a missing wait.
    for contest in lab.contests:
        assert contest.grants_since(reachable)[0].start >= reachable + TIMEOUT * 1000, contest.lock
