"""What the two calls take and what they raise, in every library."""

import signal

import pytest

from clients.duel import Duel
from clients.scenes import HANDED_BACK, LONG
from clients.worker import FORMS, command
from harness import stays, wait_equal, wait_until
from harness.checks import A_WHILE, line

ODD_KEY = 'a "key", \\ $(id) %2F/..\r\n\x00 é \U0001f512'
# A sidecar that has no verdict from ZooKeeper a second after the timeout answers with another error.
TIMEOUT_MS = 2000


def test_keys_stay_text_and_tokens_follow_the_callers_order(site, start):
    site.define("orders")
    site.define("catalog", mode="read-write")
    a = site.sidecar("a")
    reader = a.hold({"name": "catalog", "access": "read"})
    worker = start(a)
    worker.call(
        "hold",
        *[("lock", "orders"), ("key", ODD_KEY)],
        *[("lock", "catalog"), ("access", "read")],
        *[("lock", "orders"), ("key", "")],
    )
    tokens = worker.wait("granted").numbers("tokens")
    reader.release()
    queues = [("orders", ODD_KEY), ("catalog", None), ("orders", "")]
    assert [[int(holder["token"]) for holder in a.queue(*queue)["holders"]] for queue in queues] == [
        [token] for token in tokens
    ]
    assert line(a, "orders") == ([], [])
    worker.finish()
    assert [line(a, *queue) for queue in queues] == [([], [])] * 3


def test_a_hold_times_out_and_a_refusal_carries_the_sidecars_words(site, start):
    site.define("orders")
    a = site.sidecar("a")
    blocker, worker = a.hold("orders"), start(a)
    for timeout in (0, TIMEOUT_MS):
        worker.call("hold", lock="orders", timeout=timeout)
        assert worker.failure() == ("timeout", "Queued")
    wait_equal(lambda: line(a, "orders"), (["a"], []))

    for entry, fields in [({"name": "absent"}, {}), ({"name": "orders", "access": "read"}, {"access": "read"})]:
        problem = a.acquire(entry).json
        worker.call("hold", lock=entry["name"], **fields)
        assert worker.failure() == ("refused", problem["reason"])
        assert problem["detail"] in worker.wait("failed")["detail"]

    worker.call("lead")
    assert worker.failure() == ("refused", "NotDeclared")

    # A try straight after a release finds the lock free.
    blocker.release()
    for _ in range(3):
        worker.call("hold", lock="orders", timeout=0)
        worker.token()
        worker.finish()


@pytest.mark.parametrize("verb", ["lead", "hold"])
@pytest.mark.slow
def test_a_timeout_ends_the_wait_even_when_the_sidecar_is_frozen(site, argv, verb):
    duel = Duel(site, argv, verb, LONG)
    duel.ask(timeout=TIMEOUT_MS)
    assert duel.worker.failure()[0] == "timeout"
    duel.sidecar.process.signal(signal.SIGSTOP)
    duel.ask(timeout=300)
    assert duel.worker.failure()[0] in ("timeout", "nosocket")


def restart(sidecar, stop):
    sidecar.process.signal(stop)
    sidecar.process.wait()
    sidecar.start()


def is_attached(sidecar):
    """Whether some stream has the turn to lead, which shows only to another that asks for it."""
    with sidecar.stream(sidecar.route("/watch?attach=true")) as stream:
        return stream.next()["reason"] == "RunInProgress"


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_waiting_hold_survives_a_restart_of_the_sidecar(site, start, stop):
    site.define("orders", session_timeout="6s")
    a, b = site.sidecar("a"), site.sidecar("b")
    worker = start(a)
    worker.cycle("orders", 1)  # leaves a connection idle, which the restart makes stale
    blocker = b.hold("orders")
    worker.call("hold", lock="orders")
    wait_until(lambda: b.queue("orders")["waiters"])
    restart(a, stop)
    blocker.release()
    assert worker.token() > int(blocker.token)
    worker.finish()
    assert line(b, "orders") == ([], [])


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_waiting_lead_survives_a_restart_of_the_sidecar(site, start, stop):
    site.define("job", session_timeout="6s")
    b = site.sidecar("b")
    blocker = b.hold("job")
    a = site.sidecar("a", lock="job")
    worker = start(a)
    worker.call("lead")
    # A client that has never reached a sidecar takes a missing socket as final.
    wait_until(lambda: is_attached(a))
    stays(lambda: not worker.lines, A_WHILE)
    restart(a, stop)
    blocker.release()
    assert worker.token() > int(blocker.token)
    worker.finish()


@pytest.mark.parametrize("verb", ["lead", "hold"])
@pytest.mark.parametrize("form", [form for form in FORMS if form != "python"])  # nothing cancels a Python thread
@pytest.mark.slow
def test_a_caller_that_gives_up_keeps_the_lock_until_its_work_returns(site, form, verb):
    duel = Duel(site, command(form), verb, LONG)
    duel.ask()
    wait_until(lambda: duel.rival_sidecar.queue("job")["waiters"])
    # A leader's sidecar queues by itself, and an asyncio task that is cancelled before it has started says nothing.
    duel.worker.send("clock")
    duel.worker.wait("clock")
    duel.worker.send("cancel")
    assert duel.worker.failure()[0] == "cancelled"
    if verb == "hold":
        wait_equal(lambda: line(duel.rival_sidecar, "job"), (["rival"], []))

    duel.begin(work="ignore")
    duel.worker.send("cancel")
    stays(duel.rival_waits, A_WHILE)
    duel.worker.send("return")
    duel.wait_for_rival(HANDED_BACK)
    duel.judge(until=duel.worker.wait("returned"))


@pytest.mark.slow
def test_two_leaders_in_one_pod_take_turns(site, start):
    site.define("job")
    a = site.sidecar("a", lock="job")
    first, second = start(a), start(a)
    first.call("lead")
    first.token()
    second.call("lead")
    stays(lambda: not second.lines, A_WHILE)
    first.finish()
    second.token()
    stays(lambda: not second.said("ended"), A_WHILE, "the first leader's step-down to leave the second alone")
