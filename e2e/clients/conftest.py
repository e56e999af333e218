import pytest

from clients.worker import FORMS, Worker, command

pytest.register_assert_rewrite("clients.scenes", "clients.waits", "clients.duel")


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


@pytest.fixture
def argv(form):
    return command(form)


@pytest.fixture
def start(site, argv):
    """Starts the worker of each form in turn, beside a sidecar."""
    return lambda sidecar: Worker.start(site, argv, sidecar.socket)
