"""A seeded mix of the faults. ZKLOCK_SOAK_SECONDS makes it go on, and ZKLOCK_SOAK_SEED chooses other faults."""

import itertools
import os
import time

import pytest

from faults.lab import Lab
from faults.mix import Mix

pytestmark = pytest.mark.slow

SECONDS = float(os.environ.get("ZKLOCK_SOAK_SECONDS") or 0)
SEED = int(os.environ.get("ZKLOCK_SOAK_SEED") or 1)
STORMS = 2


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
                for _ in range(STORMS):
                    mix.storm()
                lab.judge()
            except AssertionError:
                print(lab.logs())
                lab.judge()
                raise
        if time.monotonic() >= end:
            return
