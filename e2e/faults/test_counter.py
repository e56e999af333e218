"""Porcupine and its model of a counter, on histories whose verdict is plain."""

import pytest

from faults.counter import Increment, verdict

HISTORIES = {
    "increments in turn": ("Ok", [(0, 1, 0, "written"), (2, 3, 1, "written")]),
    "overlapping increments in the other order": ("Ok", [(0, 3, 1, "written"), (1, 2, 0, "written")]),
    "a lost update": ("Illegal", [(0, 2, 0, "written"), (1, 3, 0, "written")]),
    "a read of a later write": ("Illegal", [(0, 1, 1, "written"), (2, 3, 0, "written")]),
    "an unknown write that happened": ("Ok", [(0, 1, 0, "unknown"), (2, 3, 1, "written")]),
    "an unknown write that did not": ("Ok", [(0, 1, 0, "unknown"), (2, 3, 0, "written")]),
    "an unknown write that undid others": (
        "Illegal",
        [(0, 5, 0, "unknown"), (1, 2, 0, "written"), (3, 4, 1, "written"), (6, 7, 1, "written")],
    ),
    "a refusal after the promise": ("Ok", [(0, 3, 0, "refused"), (1, 2, 0, "written"), (4, 5, None, "refused")]),
    "a refused write that happened": ("Illegal", [(0, 1, 0, "refused"), (2, 3, 1, "written")]),
    "a refusal within the promise": ("Illegal", [(0, 3, 0, "refused", True), (1, 2, 0, "written")]),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_the_verdict_on(name):
    expected, increments = HISTORIES[name]
    assert verdict([Increment("a", 1, *each) for each in increments]).split()[0] == expected
