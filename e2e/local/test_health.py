"""`--health` and `--attached`: sidecars that contend only while their application is there."""

import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from harness import free_port, in_background, stays, wait_until, zklock
from harness.checks import A_WHILE, granted_at, line, line_up, promised_until


class Application(ThreadingHTTPServer):
    """Answers its health URL as `condition` says: well, slow, failing, hanging or crashed. `answers` go first."""

    def __init__(self):
        super().__init__(("127.0.0.1", free_port()), Probe)
        self.url = f"http://127.0.0.1:{self.server_port}/health?deep=1"
        self.condition = "well"
        self.answers = []
        self.probes = []
        self.over = threading.Event()


class Probe(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.probes.append(self.path)
        if self.server.answers:
            self.send_response(self.server.answers.pop(0))
            self.end_headers()
        elif self.server.condition == "slow":
            time.sleep(1.5)
            self.send_response(200)
            self.end_headers()
        elif self.server.condition == "hanging":
            self.server.over.wait()
        elif self.server.condition != "crashed":
            self.send_response(200 if self.server.condition == "well" else 500)
            self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def application():
    with Application() as server:
        in_background(server.serve_forever, 0.05)
        yield server
        server.over.set()
        server.shutdown()


def attach(sidecar):
    return sidecar.stream(sidecar.route("/watch?attach=true"))


def test_it_joins_only_once_the_application_is_well(site, application):
    site.define()
    application.condition = "failing"
    a = site.sidecar("a", lock="job", health=application.url)
    a.wait_for(reason="Unhealthy")
    wait_until(lambda: len(application.probes) >= 2)
    assert a.status()["reason"] == "Unhealthy" and line(a) == ([], [])
    assert set(application.probes) == {"/health?deep=1"}
    application.condition = "well"
    a.wait_held()


def test_an_application_that_does_not_listen_is_not_well(site):
    site.define()
    a = site.sidecar("a", lock="job", health=f"http://127.0.0.1:{free_port()}/")
    a.wait_for(reason="Unhealthy")
    stays(lambda: line(a) == ([], []), A_WHILE)


@pytest.mark.parametrize("condition", ["failing", "hanging", "crashed"])
def test_it_drains_and_leaves_when_the_application_is_ill_and_rejoins_when_it_mends(site, application, condition):
    site.define(session_timeout="6s")
    (a,), (b,) = line_up(site, "a", health=application.url), line_up(site, "b")
    watch, successor = a.watch(), b.watch()
    watch.next(held=True)
    application.condition = condition
    watch.next(state="releasing", reason="Unhealthy")
    assert granted_at(successor) >= promised_until(*watch.events)
    stays(lambda: line(b) == (["b"], []), A_WHILE)
    application.condition = "well"
    wait_until(lambda: line(b) == (["b"], ["a"]))


def test_an_attached_sidecar_is_in_the_queue_only_while_a_run_is_attached(site):
    site.define()
    a = site.sidecar("a", lock="job", attached=True)
    a.wait_for(reason="NotAttached")
    stays(lambda: line(a) == ([], []), A_WHILE)
    tokens = []
    for _ in range(2):
        with attach(a) as run:
            tokens.append(int(run.next(held=True)["token"]))
        wait_until(lambda: line(a) == ([], []))
    assert tokens[0] < tokens[1]


@pytest.mark.parametrize("attached", [False, True])
def test_one_run_at_a_time_is_told_that_it_holds(site, attached):
    site.define()
    a = site.sidecar("a", lock="job", attached=attached)
    first = attach(a)
    first.next(held=True)
    second = attach(a)
    second.next(state="waiting", reason="RunInProgress")
    stays(lambda: not any(event["held"] for event in second.events), A_WHILE)
    first.close()
    second.next(held=True)


def test_an_attached_run_is_not_checked_until_it_has_been_granted(site, application):
    site.define(session_timeout="6s")
    application.condition = "failing"
    (b,) = line_up(site, "b")
    a = site.sidecar("a", lock="job", attached=True, health=application.url)
    run = attach(a)
    wait_until(lambda: line(b) == (["b"], ["a"]))
    stays(lambda: not application.probes, 1.5)
    application.condition = "well"
    b.process.terminate()
    run.next(held=True)
    wait_until(lambda: len(application.probes) >= 2)
    application.condition = "failing"
    run.next(state="releasing", reason="Unhealthy")


def test_a_slow_answer_is_well_within_a_longer_timeout(site, application):
    site.define()
    application.condition = "slow"
    hasty = site.sidecar("hasty", lock="job", health=application.url)
    patient = site.sidecar("patient", lock="job", health=application.url, health_timeout="20s")
    patient.wait_held()
    wait_until(lambda: "no answer within 1s" in hasty.status()["message"])


@pytest.mark.parametrize("failures", [1, 5])
def test_it_steps_down_after_as_many_failures_as_it_was_told(site, application, failures):
    site.define()
    (a,) = line_up(site, "a", health=application.url, health_failures=failures, health_timeout="20s")
    watch = a.watch()
    application.answers = [500] * (failures - 1) + [200]
    wait_until(lambda: not application.answers)
    assert all(event["held"] for event in watch.events)

    application.answers = [500] * failures
    watch.next(state="releasing", reason="Unhealthy")


def test_a_run_that_does_not_answer_well_within_its_start_loses_its_turn(site, application):
    site.define()
    application.condition = "failing"
    a = site.sidecar("a", lock="job", attached=True, health=application.url, health_start="1500ms")
    attach(a).next(state="releasing", reason="Unhealthy")


def test_a_health_setting_that_is_malformed_or_would_do_nothing_is_refused(site):
    serve = ["serve", "--servers", site.zookeeper.address, "--socket", site.directory / "s", "--name=a", "--lock=job"]
    health = f"--health=http://127.0.0.1:{free_port()}/"
    for flags, cause in [
        (["--health-timeout=2s"], "--health <URL>"),
        ([health, "--health-start=2s"], "--attached"),
        ([health, "--health-timeout=0s"], "write it like 5s"),
        ([health, "--health-failures=0"], "--health-failures"),
    ]:
        done = zklock(*serve, *flags)
        assert done.returncode == 2 and cause in done.stderr


def test_a_leader_contends_only_while_it_is_both_well_and_leading(site, application):
    site.define()
    application.condition = "failing"
    a = site.sidecar("a", lock="job", health=application.url)
    with attach(a) as leader:
        leader.next(reason="Unhealthy")
        application.condition = "well"
        leader.next(held=True)
    a.wait_for(state="idle", reason="NotAttached")
    application.condition = "failing"
    checks = len(application.probes)
    wait_until(lambda: len(application.probes) > checks + 3)
    application.condition = "well"
    wait_until(lambda: len(application.probes) > checks + 5)
    assert line(a) == ([], [])
