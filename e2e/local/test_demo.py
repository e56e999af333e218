"""`make demo` where pods cannot run, which is `make demo-local`."""

import os
import re
import shutil
import sys

import pytest

from harness import REPO, program

# ZooKeeper 3.9 never closes a connection that brings `srvr` after it opens its port and before it loads its data.
# That is too brief to hit at will, so this `java` takes the first connection itself, and then becomes the real one.
KEEPS_A_CONNECTION_OPEN = """#!{python}
import os, re, socket, sys

if sys.argv[-1] == "zoo.cfg":
    port = int(re.search(r"clientPort=(\\d+)", open("zoo.cfg").read())[1])
    with socket.create_server(("127.0.0.1", port)) as server:
        connection, _ = server.accept()
    connection.set_inheritable(True)
    open(__file__ + ".kept", "wb").write(connection.recv(4))
os.execv({java!r}, ["java", *sys.argv[1:]])
"""


def failover(site, *command, **variables):
    """Runs a demo, which must pass the work along with rising tokens, and returns its standard error."""
    demo = site.spawn([*command, "-C", REPO], env={"ZKLOCK_BIN": str(program().parent), **variables}, piped=True)
    stdout = demo.popen.communicate(timeout=150)[0].decode()
    assert demo.wait() == 0, stdout
    tokens = {name: int(token) for name, token in re.findall(r"(\w+) works, with token (\d+)", stdout)}
    assert tokens["alpha"] < tokens["beta"] < tokens["gamma"]
    return demo.output()


def test_without_root_make_demo_says_why_and_shows_the_failover_locally(site):
    # In a user namespace of its own it is not root, and still owns the caller's files.
    stderr = failover(site, "unshare", "--map-user=1000", "--map-group=1000", "make", "demo")
    assert "Pods cannot run here: the cluster needs root" in stderr


@pytest.mark.slow
def test_the_demo_asks_again_when_a_starting_zookeeper_leaves_its_question_open(site):
    java = site.directory / "java"
    java.write_text(KEEPS_A_CONNECTION_OPEN.format(python=sys.executable, java=shutil.which("java")))
    java.chmod(0o755)
    failover(site, "make", "demo-local", PATH=f"{site.directory}:{os.environ['PATH']}")
    assert java.with_suffix(".kept").read_text() == "srvr"
