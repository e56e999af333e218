"""Faults 7, 8 and 9: ZooKeeper restarts, is down, or loses data."""

import pytest

from faults.contest import EXCLUSIVE, ROLES, Contest
from faults.ensemble import machines
from faults.holders import DEFAULT_TIMEOUT
from faults.lab import TIMEOUT
from faults.recorder import now
from harness import program, stays, wait_until


@pytest.mark.slow
def test_fault_7_a_rolling_restart_keeps_the_holder_its_token_and_its_command(lab):
    lab.timeout = DEFAULT_TIMEOUT
    lab.line_up()
    lab.define_lock("wrapped", EXCLUSIVE)
    sidecar = lab.sidecar(
        "wrapper", lock="wrapped", attached=True, servers=lab.servers, prefix=lab.hosts["holder"].prefix
    )
    diary = lab.directory / "diary"
    script = 'trap \'echo interrupted >> "$0"\' TERM; echo "$ZKLOCK_TOKEN" >> "$0"; sleep 600 & wait'
    run = lab.spawn([program(), "run", "--", "sh", "-c", script, diary], {"ZKLOCK_SOCKET": str(sidecar.socket)})
    lab.cleanup.callback(run.terminate)
    token = sidecar.wait_held()
    wait_until(lambda: diary.exists() and diary.read_text())
    tokens, began = lab.tokens("holder"), now()

    # The highest number wins an election among equals, so this order tends to kill each new leader too.
    leader = lab.ensemble.with_role("leader")
    for server in [leader, *reversed(lab.ensemble.other_than(leader))]:
        server.kill()
        lab.ensemble.start()
    # Long enough for a lease that the last restart broke to run out.
    stays(lambda: lab.tokens("holder") == tokens, DEFAULT_TIMEOUT * 0.7)

    for contest in lab.contests:
        assert contest.history().losses == {} and contest.grants_since(began) == [], contest.lock
        assert contest.queue() == list(contest.mode.roles)
    assert run.running() and diary.read_text() == f"{token}\n"
    lab.recover()


@pytest.mark.slow
def test_fault_8_the_whole_ensemble_is_down_for_three_timeouts_and_returns(lab):
    lab.line_up()
    lab.ensemble.kill()
    down = now()

    def no_one_holds():
        return not any(each.token() for contest in lab.contests for each in contest.contenders.values())

    wait_until(no_one_holds)
    stays(no_one_holds, 3 * TIMEOUT - (now() - down) / 1000)
    lab.report("the holder's promises ended", down, lambda contest: contest.promised_until("holder"))
    assert all(contest.promised_until("holder") < down + TIMEOUT * 1000 for contest in lab.contests)
    assert lab.contests[0]["last"].sidecar.status()["reason"] == "ZooKeeperUnreachable"
    lab.recover()


def locks_return_once_old_promises_must_be_over(lab):
    """Defines the locks again, as the operator would. The checker wants every token above all of the old era's."""
    healed = lab.heal()
    lab.each(Contest.new_era)
    lab.define_all()
    lab.expect_recovery(healed)
    # These servers take longer to start than a promise lasts, so an overlap alone could not show a missing wait.
    for contest in lab.contests:
        assert contest.grants_since(contest.eras[-1].since)[0].start >= healed + TIMEOUT * 1000, contest.lock


def test_fault_9_zookeeper_loses_its_data(lab):
    lab.line_up()
    lab.each(Contest.go_round)
    lab.ensemble.wipe()
    locks_return_once_old_promises_must_be_over(lab)


@pytest.mark.slow
def test_fault_9_zookeeper_is_restored_from_a_backup_with_the_documented_step(lab):
    lab.line_up()
    backup = lab.ensemble.back_up(lab.directory / "backup")
    # The backup now has nodes that are gone, in sessions that still live, and knows nothing of the latest tokens.
    lab.each(Contest.go_round)

    lab.network.cut([lab.hosts[role] for role in ROLES], machines(lab.ensemble.servers))
    lab.ensemble.restore(backup)
    lab.ensemble.start()
    server = lab.ensemble.servers[0]
    server.java("org.apache.zookeeper.ZooKeeperMain", "-server", server.address, "deleteall", "/zklock")
    locks_return_once_old_promises_must_be_over(lab)
