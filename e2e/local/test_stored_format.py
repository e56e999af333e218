"""What is in ZooKeeper outlives a release, and old and new sidecars share it during an upgrade.

The files under stored/ are what each format's release wrote. Never edit them: add a folder for a new format.
0.1.0 and 0.1.1 both write format 1. The lock-*.yaml there have each one's fields of a DistributedLock, for
chart/test_stored_locks.py and kubernetes/test_upgrade.py.
"""

import json
import re
from pathlib import Path

import pytest

from harness import stays, zklock
from harness.checks import A_WHILE, granted, join, line_up, problem

pytestmark = pytest.mark.smoke

FORMATS = sorted((Path(__file__).parent / "stored").iterdir())
NODE_NAME = "_c_7a6b6c6b-1234-4567-8000-000000000abc-lock-"

every_format = pytest.mark.parametrize("stored", FORMATS, ids=lambda folder: folder.name)


def restore(site, definition, root=""):
    site.zk.create(root + site.path("job"), definition, makepath=True)
    for child in ("queue", "keys", "marks"):
        site.zk.create(root + site.path("job", child))


def stored_nodes(site, stored, count):
    """Puts this many of that format's contenders in the queue, and gives their paths."""
    data = (stored / "node.json").read_bytes()
    return [site.zk.create(site.path("job", "queue", NODE_NAME), data, sequence=True) for _ in range(count)]


def release(site, node, signal=False):
    """As a holder that came from far back does. It leaves the hint, and since 0.1.1 it also gives the signal."""
    queue, name = node.rsplit("/", 1)
    transaction = site.zk.transaction()
    if signal:
        transaction.create(f"{node}-released", ephemeral=True)
        transaction.delete(f"{node}-released")
    transaction.delete(node)
    transaction.set_data(queue, name.encode())
    assert not [result for result in transaction.commit() if isinstance(result, Exception)]


def test_this_release_writes_the_newest_format(site):
    definition, node = (json.loads((FORMATS[-1] / name).read_text()) for name in ("definition.json", "node.json"))
    site.define(mode="semaphore", permits=2, session_timeout="8s", lock_delay="1m")
    site.sidecar(node["name"], uid=node["uid"]).hold({"name": "job", "key": "a/b"}, data=node["data"])
    assert json.loads(site.zk.get(site.path("job"))[0]) == definition
    assert sorted(site.children(site.path("job"))) == ["keys", "marks", "queue"]
    (name,) = site.children(site.path("job", "keys", "a%2Fb"))
    data, stat = site.zk.get(site.path("job", "keys", "a%2Fb", name))
    assert json.loads(data) == node
    uuid = re.fullmatch(r"_c_(7a6b6c6b-[-0-9a-f]{27})-lock-0000000000", name)[1]
    assert site.children(site.path("job", "marks")) == [f"a%2Fb~{stat.czxid}~write~{uuid.replace('-', '')}"]


def test_a_holder_from_far_back_leaves_its_name_as_the_hint(site):
    site.define()
    sidecars = line_up(site, "a", "b", "c")
    last = site.children(site.path("job", "queue"))[-1]
    for sidecar in sidecars:
        sidecar.wait_held()
        assert sidecar.process.terminate() == 0
    assert site.zk.get(site.path("job", "queue"))[0] == last.encode()


def test_a_token_is_the_root_s_birth_and_the_node_s_distance_from_it(site):
    site.define()
    token = site.sidecar("a").hold("job").token
    (name,) = site.children(site.path("job", "queue"))
    root, node = site.zk.exists("/zklock"), site.zk.exists(site.path("job", "queue", name))
    start_of_2026 = 1_767_225_600
    assert int(token) == ((root.ctime // 1000 - start_of_2026) << 32) + node.czxid - root.czxid


@every_format
def test_a_stored_definition_and_node_are_honoured(site, stored):
    restore(site, (stored / "definition.json").read_bytes())
    stored_nodes(site, stored, 1)
    a = site.sidecar("a")
    assert a.hold("job", timeout="0s").body["validForMs"] < 8000
    old, new = problem(a.acquire("job", timeout="0s"), 409)["holders"]
    assert (old["name"], old["data"], new["name"]) == ("web-0", {"task": 7}, "a")


@every_format
def test_a_stored_definition_with_every_field_is_honoured(site, stored):
    chroot = f"/{site.namespace}"
    restore(site, (stored / "definition-in-full.json").read_bytes(), chroot)
    site.sidecar("a", servers=site.zookeeper.address + chroot).hold({"name": "job", "access": "read"}, timeout="0s")
    (name,) = site.children(f"{chroot}/legacy/job")
    assert re.fullmatch(r"7a6b6c6b[0-9a-f]{24}__rlock__0000000000", name)


@every_format
@pytest.mark.parametrize("signal", [False, True], ids=["0.1.0", "0.1.1"])
@pytest.mark.parametrize("ahead", [3, 40])
def test_each_releases_way_to_release_hands_the_lock_on(site, stored, signal, ahead):
    site.define()
    *others, predecessor = stored_nodes(site, stored, ahead)
    waiter = join(site.sidecar("a"))
    for node in others:
        release(site, node, signal)
    stays(lambda: not waiter.events, A_WHILE)
    release(site, predecessor, signal)
    granted(waiter)


@every_format
def test_a_stored_hint_grants_nothing_when_the_predecessor_gives_up(site, stored):
    site.define()
    former, holder, *between = stored_nodes(site, stored, 40)
    release(site, former)
    waiter = join(site.sidecar("a"))
    for node in reversed(between):
        site.zk.delete(node)
    stays(lambda: not waiter.events, A_WHILE)
    release(site, holder)
    granted(waiter)


@every_format
def test_a_stored_mark_without_its_node_delays_its_key_alone(site, stored):
    restore(site, (stored / "definition.json").read_bytes())
    site.amend("job", mode="Exclusive", permits=1)
    earlier = site.zk.exists(site.path("job")).czxid
    site.zk.create(site.path("job", "marks", f"a%2Fb~{earlier}~write~7a6b6c6b123445678000000000000abc"))
    a = site.sidecar("a")
    problem(a.acquire({"name": "job", "key": "a/b"}, timeout="0s"), 409, "LockDelay")
    a.hold({"name": "job", "key": "other"}, timeout="0s")


def test_a_field_from_a_later_release_is_ignored(site):
    site.define()
    site.amend("job", addedLater={"x": 1})
    site.sidecar("a").hold("job", timeout="0s")


def test_a_later_format_is_neither_guessed_at_nor_overwritten(site):
    site.define()
    site.amend("job", v=len(FORMATS) + 1)

    def stored():
        """Without the count of changes to children, which a sidecar's check for old data raises."""
        data, stat = site.zk.get(site.path("job"))
        return data, stat.mzxid, stat.aversion, sorted(site.zk.get_children(site.path("job")))

    before = stored()
    assert "upgrade" in site.sidecar("a", lock="job").wait_for(held=False, reason="InvalidDefinition")["message"]
    done = zklock("define", "job", "--servers", site.zookeeper.address, "--namespace", site.namespace)
    assert done.returncode != 0 and "upgrade" in done.stderr
    assert stored() == before
