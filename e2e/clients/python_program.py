"""Runs a program that imports the Python library."""

import sys
import textwrap

from harness import REPO, Process, Site
from harness.sidecar import Sidecar

LIBRARY = REPO / "clients/python"


def python_with(site: Site, sidecar: Sidecar, *arguments: str) -> Process:
    """The site's folder is its home, and it may import modules from there."""
    home = str(site.directory)
    env = {"ZKLOCK_SOCKET": str(sidecar.socket), "PYTHONPATH": f"{LIBRARY}/src:{home}", "HOME": home}
    return site.spawn([sys.executable, "-Bu", *arguments], env)


def python(site: Site, sidecar: Sidecar, program: str) -> Process:
    """A warning, such as that of an unclosed socket, shows in its log."""
    return python_with(site, sidecar, "-W", "always::ResourceWarning", "-c", textwrap.dedent(program))


def output_of(process: Process) -> str:
    assert process.wait(90) == 0, process.output()
    return process.output()
