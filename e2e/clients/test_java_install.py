"""The Java README, followed outside the checkout: its commands, its dependency and its samples."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from harness import REPO
from harness.pages import blocks, commands

pytestmark = pytest.mark.slow

LIBRARY = REPO / "clients/java"
README = LIBRARY / "README.md"

# The README's samples are methods. This runs each of them.
APPLICATION = """
import dev.zklock.*;
import dev.zklock.shedlock.*;
import dev.zklock.spring.*;
import java.time.*;
import java.util.concurrent.*;
import net.javacrumbs.shedlock.core.*;

public class Samples {
  SAMPLES

  void write(long token) {
    System.out.println(token);
  }

  void assertTrue(boolean condition) {
    if (!condition) throw new AssertionError();
  }

  public static void main(String[] args) throws Exception {
    Samples samples = new Samples();
    Client client = Client.create();
    samples.shipOrder(client);
    samples.reindex(client);
    samples.importFile(client);
    samples.report(client);
    System.out.println("with the fake");
    samples.schedulerFinishesAtStepDown();
  }
}
"""

POM = """
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>example</groupId>
  <artifactId>application</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <dependencies>DEPENDENCIES</dependencies>
</project>
"""


def run(argv, folder, **env):
    done = subprocess.run(argv, cwd=folder, env={**os.environ, **env}, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, f"{argv} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
    return done.stdout


def maven_repository(folder):
    """A local repository that shares the user's downloads, but keeps the group dev.zklock to itself."""
    folder.mkdir()
    for group in (Path.home() / ".m2/repository").glob("*"):
        if group.name != "dev":
            (folder / group.name).symlink_to(group)
    return folder


@pytest.mark.timeout(1800)
def test_the_readme_installs_from_a_git_url_and_its_samples_run(site, tmp_path):
    origin = tmp_path / "origin"
    shutil.copytree(LIBRARY, origin / "clients/java", ignore=shutil.ignore_patterns("target"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*identity, "commit", "--message", "The library"]):
        run(["git", *step], origin)
    repository = maven_repository(tmp_path / "repository")
    options = f"{os.environ.get('MAVEN_OPTS', '')} -XX:TieredStopAtLevel=1 -Dmaven.repo.local={repository}"
    (install,) = commands(README)
    run(["bash", "-ec", install.script], tmp_path, ZKLOCK_REPOSITORY=origin.as_uri(), MAVEN_OPTS=options)

    # The core's jar works by itself.
    (jar,) = re.findall(r"`(clients/java/\S+\.jar)`", README.read_text())
    assert run(["jdeps", "--print-module-deps", tmp_path / "zklock" / jar], tmp_path).strip() == "java.base"
    shutil.rmtree(tmp_path / "zklock")

    (core,) = blocks(README, "xml")
    adapters = [core.replace(">zklock<", f">zklock-{name}<") for name in ("spring-integration", "shedlock")]
    (tmp_path / "pom.xml").write_text(POM.replace("DEPENDENCIES", "".join([core, *adapters])))
    resolve = "org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies"
    run(["mvn", "--batch-mode", resolve, "-DoutputDirectory=jars"], tmp_path, MAVEN_OPTS=options)

    for lock in ("orders", "index", "imports", "tasks"):
        site.define(lock)
    site.define("catalog", mode="read-write")
    (tmp_path / "Samples.java").write_text(APPLICATION.replace("SAMPLES", "".join(blocks(README, "java"))))
    # It never closes its client, and ShedLock's lock is still kept when it ends. Neither keeps the JVM alive.
    output = run(["java", "-cp", "jars/*", "Samples.java"], tmp_path, ZKLOCK_SOCKET=str(site.sidecar("a").socket))
    tokens = [int(token) for token in output.partition("with the fake")[0].split()]
    assert len(set(tokens)) == 4
