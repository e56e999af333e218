"""Real controller-runtime managers lead by real sidecars, and reconcile through a real API server."""

import contextlib
import signal
import ssl
import urllib.request
from pathlib import Path

import pytest

from clients.scenes import HANDED_BACK, LONG
from clients.worker import Worker, command
from harness import free_port, stays, wait_equal
from harness.api_server import ApiServer
from harness.checks import A_WHILE


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """Its certificate also serves the managers' webhooks."""
    with ApiServer(tmp_path_factory.mktemp("api")) as server:
        yield server


class Pod:
    """A manager and its sidecar."""

    def __init__(self, site, api, name, *flags, released=False):
        self.sidecar = site.sidecar(name, lock="job", released=released)
        self.webhook_port = free_port()
        argv = [Path(command("go")[0]).with_name("manager"), f"--kubeconfig={api.folder / 'kubeconfig'}", *flags]
        argv += [f"--namespace={site.namespace}", f"--webhook-port={self.webhook_port}", f"--certificates={api.folder}"]
        self.manager = Worker.start(site, argv, self.sidecar.socket)


class Pair:
    """A leader, whose manager takes `flags`, and a standby. Both watch one ConfigMap."""

    def __init__(self, site, api, session_timeout, *flags, released=False):
        self.api, self.maps = api, f"/api/v1/namespaces/{site.namespace}/configmaps"
        api.post("/api/v1/namespaces", {"metadata": {"name": site.namespace}})
        api.post(self.maps, {"metadata": {"name": "watched"}})
        site.define("job", session_timeout=session_timeout)
        self.leader = Pod(site, api, "leader", *flags, released=released)
        self.leader.manager.token()
        self.standby = Pod(site, api, "standby")
        wait_equal(self.cached_by_standby, "1")
        self.standby.sidecar.wait_for(reason="Queued")

    def cached_by_standby(self):
        trust = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.api.folder / "ca.crt"))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), trust)
        url = f"https://127.0.0.1:{self.standby.webhook_port}/cached"
        with contextlib.suppress(OSError), opener.open(url, timeout=30) as answer:
            return answer.read().decode()

    def reconciled_with(self, name="watched"):
        return int(self.api.read_json(f"{self.maps}/{name}")["metadata"].get("labels", {}).get("token", 0))

    def standby_waits(self):
        return not self.standby.manager.said("granted")

    def judge(self, status, timeout=30):
        """The standby takes over, but only after the leader's last work. The leader exits with `status`."""
        granted = self.standby.manager.wait("granted", timeout=timeout)
        assert self.leader.manager.process.wait() == status
        wait_equal(self.reconciled_with, self.standby.manager.token())
        assert self.standby.manager.token() > self.leader.manager.token()
        work = [line for line in self.leader.manager.lines if line.verb in ("granted", "working", "returned")]
        assert int(work[-1]["at"]) < int(granted["at"])

    def judge_forced_exit(self, timeout=30):
        self.judge(status=1, timeout=timeout)
        assert not self.leader.manager.said("returned", "done", "failed")


def test_a_standby_serves_and_takes_over_when_the_leader_is_terminated(site, api):
    pair = Pair(site, api, LONG)
    api.post(pair.maps, {"metadata": {"name": "new"}})
    wait_equal(pair.cached_by_standby, "2")
    wait_equal(lambda: pair.reconciled_with("new"), pair.leader.manager.token())
    assert pair.standby_waits()
    assert api.read_json(f"/apis/coordination.k8s.io/v1/namespaces/{site.namespace}/leases")["items"] == []

    pair.leader.manager.process.signal(signal.SIGTERM)
    pair.judge(status=0, timeout=HANDED_BACK)
    pair.leader.manager.wait("done")


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.slow
def test_a_step_down_keeps_the_lock_until_a_slow_runnable_returns(site, api, released):
    pair = Pair(site, api, LONG, "--ignore", released=released)
    pair.leader.sidecar.step_down().expect(200)
    pair.leader.manager.wait("ended")
    stays(pair.standby_waits, A_WHILE)
    pair.leader.manager.send("return")
    pair.judge(status=0, timeout=HANDED_BACK)
    assert pair.leader.manager.wait("failed")["reason"] == "SteppedDown"


@pytest.mark.slow
def test_a_frozen_sidecar_stops_the_manager_in_time(site, api):
    # This leaves the manager 1.3 s or more to stop in before it ends the process.
    pair = Pair(site, api, "20s")
    pair.leader.sidecar.process.signal(signal.SIGSTOP)
    pair.judge(status=0)
    assert pair.leader.manager.wait("failed")["reason"] == "PromiseExpired"


@pytest.mark.slow
def test_a_runnable_that_ignores_a_loss_ends_the_process_in_time(site, api):
    pair = Pair(site, api, "10s", "--ignore")
    pair.leader.sidecar.process.signal(signal.SIGSTOP)
    pair.judge_forced_exit()
    assert pair.leader.manager.said("ended")


@pytest.mark.slow
def test_a_runnable_that_outlasts_its_grace_ends_the_process_in_time(site, api):
    pair = Pair(site, api, LONG, "--ignore", "--shutdown-timeout=3s")
    pair.leader.sidecar.step_down().expect(200)
    pair.judge_forced_exit()


@pytest.mark.slow
def test_a_shutdown_that_gives_up_on_a_runnable_ends_the_process_before_the_lock_passes_on(site, api):
    pair = Pair(site, api, LONG, "--ignore", "--shutdown-timeout=1s")
    pair.leader.manager.process.signal(signal.SIGTERM)
    pair.judge_forced_exit(timeout=HANDED_BACK)
    assert "Exiting, since runnables may still be at work" in pair.leader.manager.process.output()
