"""A seeded mix of the faults. ZKLOCK_SOAK_SECONDS makes it go on, and ZKLOCK_SOAK_SEED chooses other faults."""

import collections
import itertools
import os
import time

import pytest

from faults.contest import EXCLUSIVE, MODES, SEMAPHORE
from faults.counter import verdict
from faults.lab import Lab
from faults.mix import Mix
from harness import in_background

pytestmark = pytest.mark.slow

SECONDS = float(os.environ.get("ZKLOCK_SOAK_SECONDS") or 0)
SEED = int(os.environ.get("ZKLOCK_SOAK_SEED") or 1)
STORMS = 2
ONE_AT_A_TIME = [mode for mode in MODES if mode.permits == 1 and not mode.readers]


def judge(counter):
    history, lock = counter.history(), counter.contest.lock
    outcomes = collections.Counter(each.outcome for each in history)
    written = [each for each in history if each.outcome == "written" and each.promised]
    print(f"{lock}: {dict(outcomes)} under {len({each.token for each in history})} tokens")
    assert verdict(history) == "Ok", lock
    # With less than this, the verdict would say little.
    assert {each.who for each in written} == set(counter.contest.contenders) and len(written) >= 20, lock
    return outcomes


@pytest.mark.timeout(SECONDS + 600)
def test_a_seeded_mix_of_faults_never_gives_a_lock_two_holders(world):
    """Each episode has its own seed, sidecars and record, so memory is bounded and a failure quick to rerun."""
    end = time.monotonic() + SECONDS
    for seed in itertools.count(SEED):
        print(f"episode with ZKLOCK_SOAK_SEED={seed}")
        with Lab(*world) as lab:
            lab.heal()
            try:
                mix = Mix(lab, seed)
                counters = [mix.count(mode) for mode in ONE_AT_A_TIME]
                for _ in range(STORMS):
                    mix.storm()
                for turns in [in_background(counter.go_round) for counter in counters]:
                    turns.result()
                lab.judge()
                outcomes = sum(map(judge, counters), collections.Counter())
                print(f"{mix.takeovers()} holders were taken over")
                assert outcomes["refused"] and outcomes["unknown"], outcomes
            except AssertionError:
                print(lab.logs())
                lab.judge()
                raise
        if time.monotonic() >= end:
            return


def test_porcupine_fails_the_same_run_with_no_lock_with_two_holders_and_with_tokens_that_do_not_rise(lab):
    mix = Mix(lab, SEED)
    sound = mix.count(EXCLUSIVE)
    unsound = {
        "no lock": mix.count(EXCLUSIVE, lambda _: 1),
        "two holders": mix.count(SEMAPHORE),
        "equal tokens": mix.count(EXCLUSIVE, lambda contender: contender.token() and 1),
        "falling tokens": mix.count(EXCLUSIVE, lambda contender: (token := contender.token()) and 2**64 - token),
    }
    mix.storm()
    sound.go_round()
    judge(sound)
    for flaw, counter in unsound.items():
        found = verdict(counter.history())
        print(f"{flaw}: {found}")
        assert found.startswith("Illegal"), flaw
