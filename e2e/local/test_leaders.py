"""When a sidecar contends, once streams attach to it."""

import pytest

from harness import stays, wait_equal, zklock
from harness.checks import A_WHILE, line, line_up


def lead(sidecar):
    return sidecar.stream(sidecar.route("/watch?attach=true"))


def token(stream):
    return int(stream.next(held=True)["token"])


@pytest.mark.smoke
def test_after_its_first_lead_a_sidecar_contends_only_while_one_is_open(site):
    site.define()
    a, b = line_up(site, "a", "b")
    with lead(a) as leader:
        assert token(leader) == a.wait_held()
    wait_equal(lambda: line(a), (["b"], []))
    assert "zklock.dev/acquire: always" in a.wait_for(reason="NotAttached")["message"]
    with lead(a):
        wait_equal(lambda: line(a), (["b"], ["a"]))
    wait_equal(lambda: line(b), (["b"], []))


@pytest.mark.parametrize("flags", [{}, {"always": True}, {"attached": True}], ids=["default", "always", "attached"])
def test_each_lead_has_a_token_of_its_own(site, flags):
    site.define()
    a = site.sidecar("a", lock="job", **flags)
    first = lead(a)
    earlier = token(first)
    second = lead(a)
    second.next(reason="RunInProgress")
    first.close()
    assert token(second) > earlier


def test_a_sidecar_that_always_contends_rejoins_after_a_lead_and_keeps_its_place_after_one_that_only_waited(site):
    site.define()
    a = site.sidecar("a", lock="job", always=True)
    with lead(a) as leader:
        token(leader)
        b = site.sidecar("b", lock="job")
        wait_equal(lambda: line(a), (["a"], ["b"]))
    wait_equal(lambda: line(a), (["b"], ["a"]))
    place = b.queue()["waiters"]
    with lead(a) as waiting:
        waiting.next(reason="Queued")
    stays(lambda: b.queue()["waiters"] == place, A_WHILE)


def test_a_run_leaves_a_polling_programs_grant_alone(site):
    site.define()
    a, _ = line_up(site, "a", "b")
    held = a.wait_held()
    done = zklock("run", f"--socket={a.socket}", "--", "sh", "-c", "echo $ZKLOCK_TOKEN")
    assert int(done.stdout) == held
    stays(lambda: a.status()["token"] == str(held) and a.held(), A_WHILE)
