import pytest

from security.secured import Secured


@pytest.fixture
def secured(tmp_path, scheme):
    """A server of the test's own, since the first identity to define a lock owns the root."""
    with Secured(tmp_path, scheme) as site:
        site.server.start()
        yield site
