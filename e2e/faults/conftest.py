"""One network and ensemble for each test process, and a lab on them for each test."""

import pytest

from faults.contest import ROLES
from faults.ensemble import Ensemble
from faults.lab import Lab
from faults.network import Network


@pytest.fixture(scope="package")
def world(tmp_path_factory):
    network = Network()
    ensemble = Ensemble(tmp_path_factory.mktemp("ensemble"), network)
    try:
        yield network, ensemble, {role: network.add_host() for role in (*ROLES, "admin")}
    finally:
        ensemble.kill()
        network.close()


@pytest.fixture
def lab(world):
    network, ensemble, _ = world
    network.heal()
    ensemble.start()
    with Lab(*world) as lab:
        yield lab


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """The checker has the last word on every test, and so also explains one that failed for another reason."""
    try:
        return (yield)
    finally:
        if lab := item.funcargs.get("lab"):
            lab.judge()
