"""A sidecar grants nothing, and vouches for nothing, from data that is older than some that it knows of."""

import shutil

import pytest

from harness import Site, ZooKeeper, stays, wait_until
from harness.checks import A_WHILE, line_up, problem

TIMEOUT = "2s"


def verify(sidecar, token):
    return sidecar.post("/v1/locks/job/verify", {"token": str(token)})


def floor_file(site, text):
    folder = site.directory / "credentials"
    folder.mkdir()
    (folder / "floor").write_text(text)
    return folder / "floor"


def test_a_restored_backup_is_refused_until_there_is_a_new_root(tmp_path):
    with ZooKeeper(tmp_path) as server, Site(server) as site:
        site.define(session_timeout=TIMEOUT)
        holder, waiter = line_up(site, "holder", "waiter")
        onlooker = site.sidecar("onlooker")
        revived = holder.wait_held()
        backup = shutil.copytree(server.data, tmp_path / "backup")
        # More transactions than reconnecting makes, so that the sidecars' own do not catch up before they have looked.
        for _ in range(200):
            site.zk.set("/", b"")
        for leaving, coming in [(holder, waiter), (waiter, holder)]:
            leaving.step_down()
            highest = coming.wait_held()
            leaving.wait_for(reason="Queued")
        verify(onlooker, highest).expect(200)

        server.wipe()
        shutil.copytree(backup, server.data)
        server.start()
        for sidecar in (holder, waiter):
            assert "new /zklock" in sidecar.wait_for(held=False, reason="StaleData")["message"]
        wait_until(lambda: verify(onlooker, revived).json["reason"] == "StaleData", "verify to be refused")
        problem(onlooker.acquire("job", timeout="0s"), 503, "StaleData")

        zk = site.kazoo()
        for _ in range(400):
            zk.set("/", b"")
        problem(verify(onlooker, revived), 503, "StaleData")

        zk.delete("/zklock", recursive=True)
        site.define(session_timeout=TIMEOUT)
        token = wait_until(lambda: holder.status().get("token") or waiter.status().get("token"), "a new grant")
        assert int(token) > highest


def test_a_floor_counts_as_seen_until_it_is_removed(site):
    site.define(session_timeout=TIMEOUT)
    floor = floor_file(site, f"{2**62}\n")
    sidecar = site.sidecar("a", lock="job", credentials=floor.parent)
    assert str(2**62) in sidecar.wait_for(held=False, reason="StaleData")["message"]
    assert site.children(site.path("job", "queue")) == []
    floor.unlink()
    sidecar.wait_held()


def test_a_floor_that_was_reached_delays_nobody_and_a_change_of_it_disturbs_no_holder(site):
    site.define()
    first = site.sidecar("first").hold("job")
    first.release()
    floor = floor_file(site, first.token)
    sidecar = site.sidecar("a", credentials=floor.parent)
    hold = sidecar.hold("job", timeout="0s")
    floor.write_text(str(2**62))
    stays(lambda: verify(sidecar, hold.token).status == 200, A_WHILE)
    assert sidecar.process.output().count("connected to ZooKeeper") == 1


@pytest.mark.parametrize("text", ["", "soon"])
def test_a_floor_that_is_no_token_is_named(site, text):
    sidecar = site.sidecar("a", lock="job", credentials=floor_file(site, text).parent)
    assert "`floor`" in sidecar.wait_for(held=False, reason="InvalidCredentials")["message"]
