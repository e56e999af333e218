"""A leader is a process, in every library: its grant ends with it, and no other process inherits it."""

import pytest

from harness import stays, wait_equal
from harness.checks import A_WHILE, line


def test_a_crashed_leaders_pod_gives_way_and_contends_again_with_its_next_lead(site, start):
    # The timeout is too long for an expiry to pass this test.
    site.define("job", session_timeout="40s")
    a = site.sidecar("a", lock="job")
    crashing = start(a)
    crashing.call("lead")
    first = crashing.token()
    standby = start(site.sidecar("b", lock="job"))
    standby.call("lead")
    wait_equal(lambda: line(a), (["a"], ["b"]))

    crashing.process.kill()
    assert standby.wait("granted", timeout=10).numbers("tokens")[0] > first
    standby.finish()
    wait_equal(lambda: line(a), ([], []))
    stays(lambda: line(a) == ([], []), A_WHILE)

    restarted = start(a)
    restarted.call("lead", timeout=0)
    assert restarted.token() > first


@pytest.mark.parametrize("always", [False, True])
@pytest.mark.slow
def test_the_sibling_of_a_killed_leader_gets_a_token_of_its_own(site, start, always):
    site.define("job")
    a = site.sidecar("a", lock="job", always=always)
    leader, sibling = start(a), start(a)
    leader.call("lead")
    first = leader.token()
    sibling.call("lead")
    stays(lambda: not sibling.lines, A_WHILE)
    leader.process.kill()
    assert sibling.token() > first
