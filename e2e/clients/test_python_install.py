"""The README's two ways to install the Python library, each into a new environment outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import flit_core
import pip
import pytest

from harness import REPO, pages

pytestmark = pytest.mark.slow

FROM_A_WHEEL, FROM_GIT = (commands.script for commands in pages.commands(REPO / "clients/python/README.md"))

PROGRAM = """
import importlib.metadata, importlib.resources, zklock, zklock.aio, zklock.testing
print(zklock.__file__)
print(importlib.metadata.version("zklock"), importlib.metadata.requires("zklock"))
print(importlib.resources.files("zklock").joinpath("py.typed").is_file())
with zklock.hold("orders", timeout=20) as grant:
    print(grant.token)
"""


@pytest.mark.parametrize("script", [FROM_A_WHEEL, FROM_GIT], ids=["wheel", "git"])
def test_it_installs_and_takes_a_lock(site, tmp_path, script):
    clone, venv, tools = tmp_path / "clone", tmp_path / "venv", tmp_path / "tools"
    shutil.copytree(REPO / "clients/python", clone / "clients/python", ignore=shutil.ignore_patterns("__pycache__"))
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "The library"]):
        subprocess.run([*git, *arguments], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    # pip and the build backend are lent from this environment, so that no index is asked.
    tools.mkdir()
    for tool in (pip, flit_core):
        (tools / tool.__name__).symlink_to(Path(tool.__file__).parent)
    env = {
        **os.environ,
        "PATH": f"{venv / 'bin'}:{os.environ['PATH']}",
        "PYTHONPATH": str(tools),
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards: 0 turns isolation off
        "PIP_NO_CACHE_DIR": "1",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "WHEELS": str(tmp_path / "wheels"),
        "REPOSITORY": clone.as_uri(),
    }
    subprocess.run(["sh", "-euc", script], cwd=clone, env=env, check=True)
    shutil.rmtree(clone)

    site.define("orders")
    env = {"ZKLOCK_SOCKET": str(site.sidecar("a").socket)}
    output = subprocess.check_output([venv / "bin/python", "-Ic", PROGRAM], env=env, text=True)
    location, metadata, typed, token = output.splitlines()
    assert Path(location).is_relative_to(venv)
    assert (metadata, typed) == ("0.2.0 None", "True")
    assert int(token) > 0
