"""The lint for licences and sources refuses what it should."""

import json
import subprocess
import sys

import pytest

from harness import REPO

REGISTRY = "registry+https://github.com/rust-lang/crates.io-index"


def check(licence, source=REGISTRY):
    crate = {"id": "some-id", "name": "some-crate", "version": "1.0.0", "license": licence, "source": source}
    metadata = json.dumps({"packages": [crate], "workspace_members": []})
    script = REPO / "scripts" / "check_dependencies.py"
    return subprocess.run([sys.executable, script], input=metadata, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("licence", ["MIT", "GPL-3.0 OR MIT", "Unlicense/MIT", "ISC AND (GPL-3.0 OR Apache-2.0)"])
def test_a_licence_that_can_be_met_passes(licence):
    assert check(licence).returncode == 0


@pytest.mark.parametrize("licence", [None, "GPL-3.0", "MIT AND GPL-3.0", "(MIT OR ISC) AND (GPL-3.0 OR MPL-2.0)"])
def test_any_other_licence_fails_and_names_the_crate(licence):
    done = check(licence)
    assert done.returncode == 1
    assert f"some-crate 1.0.0 has the licence {licence}" in done.stderr


@pytest.mark.parametrize("source", [None, "git+https://example.com/some-crate"])
def test_a_crate_from_outside_the_registry_fails(source):
    done = check("MIT", source)
    assert done.returncode == 1
    assert "some-crate 1.0.0 comes from" in done.stderr
