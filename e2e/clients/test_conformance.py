"""Every library, in every scene."""

import pytest

from clients import scenes, waits

both_calls = pytest.mark.parametrize("verb", ["lead", "hold"])

# `make test` plays one loss by a fault and one by plan.
BRIEF = (scenes.frozen_sidecar, scenes.planned_stop)
SCENES = [pytest.param(scene, marks=[] if scene in BRIEF else pytest.mark.slow) for scene in scenes.SCENES]


@both_calls
@pytest.mark.parametrize("scene", SCENES)
def test_the_work_is_told_before_a_successor_is_granted(site, argv, verb, scene):
    scene(site, argv, verb)


@pytest.mark.parametrize("scene", waits.SCENES)
@pytest.mark.slow
def test_a_call_waits_as_long_as_it_should(site, argv, scene):
    scene(site, argv)


@both_calls
@pytest.mark.parametrize("scene", [scenes.planned_stop, scenes.grace_that_suffices])
@pytest.mark.slow
def test_it_works_against_the_released_sidecar(site, argv, verb, scene):
    scene(site, argv, verb, released=True)
