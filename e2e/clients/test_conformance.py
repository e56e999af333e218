"""Every library, in every scene, with both calls."""

import pytest

from clients import scenes

pytestmark = pytest.mark.parametrize("verb", ["lead", "hold"])


@pytest.mark.parametrize("scene", scenes.SCENES)
def test_the_work_is_told_before_a_successor_is_granted(site, argv, verb, scene):
    scene(site, argv, verb)


@pytest.mark.parametrize("scene", [scenes.planned_stop, scenes.grace_that_suffices])
def test_it_works_against_the_released_sidecar(site, argv, verb, scene):
    scene(site, argv, verb, released=True)
