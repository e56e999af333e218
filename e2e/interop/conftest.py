import pytest

from harness.curator import Curator
from interop.rivals import Rivals


@pytest.fixture(scope="session")
def curator(tmp_path_factory):
    with Curator(tmp_path_factory.mktemp("curator")) as peer:
        yield peer


@pytest.fixture
def rivals(site, request):
    """Foreign contenders. The JVM starts only for a test that asks for one of Curator's."""
    return Rivals(site, lambda: request.getfixturevalue("curator"))
