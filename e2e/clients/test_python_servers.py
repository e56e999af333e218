"""The Python library in gunicorn's and Celery's workers."""

import os
import signal
import urllib.request

import pytest

from clients.python_program import output_of, python, python_with
from harness import in_background, stays, wait_equal, wait_until
from harness.checks import A_WHILE, line
from harness.process import free_port

pytestmark = pytest.mark.slow

JOBS = """
import os, time, zklock

def note(*words):
    with open(os.path.expanduser("~/journal"), "a") as journal:
        journal.write(" ".join(map(str, words)) + "\\n")

def take_turn():
    with zklock.hold("orders", timeout=60) as grant:
        note("turn", grant.token)
        time.sleep(0.01)
        note("turn", grant.token)

def time_out():
    try:
        with zklock.hold("orders", timeout=2):
            pass
    except zklock.Timeout as busy:
        note("timeout", busy.reason)

def work_until_told():
    try:
        with zklock.hold("orders") as grant:
            note("working", grant.token)
            grant.ended.wait()
    except zklock.Lost as lost:
        note("lost", lost.reason)

def lead():
    with zklock.lead() as grant:
        note("leading", grant.token, os.getpid())
        grant.ended.wait()

# Each process that loads this keeps a grant, which those that it forks must not share.
loaded = zklock.hold("orders", key=str(os.getpid())).__enter__()
"""

WEB = """
import jobs

def app(environ, respond):
    getattr(jobs, environ["PATH_INFO"][1:])()
    respond("200 OK", [])
    return []
"""

WEB_CONFIG = """
def post_worker_init(worker):
    import threading, jobs
    threading.Thread(target=jobs.lead, daemon=True).start()
    jobs.note("started", worker.pid)
"""

TASKS = """
import os, celery
app = celery.Celery(broker="filesystem://")
app.conf.broker_transport_options = {
    "data_folder_in": os.path.expanduser("~/inbox"),
    "data_folder_out": os.path.expanduser("~/outbox"),
    "control_folder": os.path.expanduser("~/control"),
    "polling_interval": 0.1,
}
app.conf.imports = ["jobs"]
app.conf.worker_enable_remote_control = False
app.conf.worker_prefetch_multiplier = 0

@app.task
def run(job):
    import jobs
    getattr(jobs, job)()
"""


@pytest.fixture
def sidecar(site):
    for name, text in {"jobs": JOBS, "web": WEB, "web_config": WEB_CONFIG, "tasks": TASKS}.items():
        (site.directory / f"{name}.py").write_text(text)
    site.define("orders")
    return site.sidecar("a", lock=site.define("job"))


@pytest.fixture
def notes(site):
    journal = site.directory / "journal"
    journal.touch()
    return lambda kind: [words[1:] for words in map(str.split, journal.read_text().splitlines()) if words[:1] == [kind]]


def play(sidecar, notes, submit):
    """One job holds, one times out behind it and twenty wait, in fewer processes than jobs."""
    submit(["work_until_told"])
    ((token,),) = wait_until(lambda: notes("working"))
    submit(["time_out"] + ["take_turn"] * 20)
    wait_equal(lambda: notes("timeout"), [["Queued"]])
    assert not notes("turn")
    sidecar.revoke(token, "orders").expect(200)
    wait_equal(lambda: notes("lost"), [["Revoked"]])
    wait_equal(lambda: len(notes("turn")), 40)
    tokens = [int(token) for (token,) in notes("turn")]
    assert tokens == sorted(tokens) and len(set(tokens)) == 20


def crash_alone(server, sidecar):
    """The server's first process dies, and its grant must end although the processes that it forked live."""
    assert line(sidecar, "orders", str(server.pid)) == (["a"], [])
    os.killpg(server.pid, signal.SIGSTOP)
    os.kill(server.pid, signal.SIGKILL)
    wait_equal(lambda: line(sidecar, "orders", str(server.pid)), ([], []))


@pytest.mark.parametrize("preload", [False, True])
def test_gunicorn_with_gevent_workers(site, sidecar, notes, preload):
    address = f"127.0.0.1:{free_port()}"
    options = ["--bind", address, "--workers=2", "--worker-class=gevent", "--config=python:web_config"]
    server = python_with(
        site, sidecar, "-m", "gunicorn", *options, "--no-control-socket", *["--preload"] * preload, "web:app"
    )
    wait_until(lambda: server.require_running() or len(notes("started")) == 2)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def submit(jobs):
        for job in jobs:
            in_background(lambda job=job: direct.open(f"http://{address}/{job}").close())

    play(sidecar, notes, submit)

    ((token, leader),) = notes("leading")
    os.kill(int(leader), signal.SIGKILL)
    ((next_token, _),) = wait_until(lambda: notes("leading")[1:])
    assert int(next_token) > int(token)
    stays(lambda: len(notes("leading")) == 2, A_WHILE)
    assert "Traceback" not in server.output()
    if preload:
        crash_alone(server, sidecar)


@pytest.mark.parametrize(("pool", "size"), [("gevent", 50), ("eventlet", 50), ("prefork", 3)])
def test_celery(site, sidecar, notes, pool, size):
    inbox, outbox = site.directory / "inbox", site.directory / "outbox"
    inbox.mkdir()
    outbox.mkdir()
    server = python_with(site, sidecar, "-m", "celery", "-A", "tasks", "worker", "-P", pool, "-c", str(size))

    def submit(jobs):
        output_of(python(site, sidecar, f"import tasks\nfor job in {jobs}: tasks.run.delay(job)"))
        # In a folder that both sides use, the worker can read a message that is half written.
        for message in sorted(outbox.iterdir()):
            message.rename(inbox / message.name)

    play(sidecar, notes, submit)
    assert "Traceback" not in server.output()
    crash_alone(server, sidecar)
