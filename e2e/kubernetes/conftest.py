"""Every test here runs against the cluster in ZKLOCK_CLUSTER, with the chart installed from values.yaml."""

from collections.abc import Iterator

import pytest

from kubernetes import cluster
from kubernetes.ensemble import Ensemble
from kubernetes.namespace import Namespace


@pytest.fixture(scope="session")
def system(request: pytest.FixtureRequest) -> Namespace:
    """The namespace of the operator and the bundled ensemble."""
    if cluster.IS_OWN:
        request.addfinalizer(lambda: cluster.control("down"))
        cluster.control("up")
        cluster.control("load")
        cluster.install()
    cluster.control("env")  # fails, with the cure, unless the cluster runs
    return Namespace(cluster.SYSTEM)


@pytest.fixture(autouse=True)
def _enough_nodes(request: pytest.FixtureRequest) -> None:
    if request.node.get_closest_marker("nodes"):
        request.getfixturevalue("system")
        assert len(cluster.nodes()) == 3, "this test needs a cluster that was started with NODES=3"


@pytest.fixture
def ns(system: Namespace) -> Iterator[Namespace]:
    with Namespace() as namespace:
        yield namespace


@pytest.fixture
def other_ns(system: Namespace) -> Iterator[Namespace]:
    with Namespace() as namespace:
        yield namespace


@pytest.fixture
def restricted_ns(system: Namespace) -> Iterator[Namespace]:
    with Namespace(labels={"pod-security.kubernetes.io/enforce": "restricted"}) as namespace:
        yield namespace


@pytest.fixture
def ensemble(system: Namespace) -> Iterator[Ensemble]:
    """The bundled servers, which are whole before the test and after it."""
    servers = Ensemble(system)
    servers.wait_whole()
    yield servers
    servers.wait_whole()
