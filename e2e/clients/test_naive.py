"""A client that makes one of the usual mistakes fails the suite."""

import sys
from functools import partial, update_wrapper
from pathlib import Path

import pytest

from clients import scenes, waits
from clients.duel import Breach

pytestmark = pytest.mark.slow

NAIVE = [sys.executable, Path(__file__).with_name("naive_worker.py")]


def patiently(scene):
    """A scene stops watching as soon as the mistake shows, so a long watch costs nothing here."""
    return update_wrapper(partial(scene, watch=scenes.HANDED_BACK), scene)


@pytest.mark.parametrize(
    ("mistake", "scene"),
    [
        ("no-timer", scenes.frozen_sidecar),
        ("no-timer", scenes.killed_sidecar),
        ("dated-on-reading", patiently(scenes.unread_answer)),
        ("dated-on-reading", scenes.paused_application),
        ("signal-as-flag", scenes.polling_work),
        ("wall-clock", scenes.jumping_wall_clock),
        ("early-hand-back", patiently(scenes.planned_stop)),
    ],
)
def test_the_mistake_is_caught(site, mistake, scene):
    with pytest.raises(Breach):
        scene(site, [*NAIVE, mistake], "hold")


@pytest.mark.parametrize(
    ("mistake", "scene", "complaint"),
    [
        ("first-margin", partial(scenes.lowered_timeout, verb="hold"), "to outlast the old lease"),
        ("no-owner", waits.nested_hold, "did not say .*nested"),
        ("any-path", waits.path_that_is_no_socket, "did not say .*failed"),
        ("rounded-down", waits.timeout_that_runs_out_between_attempts, "became a try"),
    ],
)
def test_a_mistake_that_only_loses_time_is_caught(site, mistake, scene, complaint):
    with pytest.raises(AssertionError, match=complaint):
        scene(site, [*NAIVE, mistake])
