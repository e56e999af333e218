"""Keys, and the data that a hold carries."""

import re
from pathlib import Path

import pytest

from harness import in_background, wait_equal, wait_until
from harness.checks import join, line, problem

# Among them are pairs that a careless escape, a case fold, a normalisation or a cut would make equal.
KEYS = [
    *("42", "a/b", "a%2Fb", "a%2fb", "a", "A", "/", ".", "..", "lock-0", "lock-0000000000", "queue", "zookeeper"),
    *("a b", "a+b", "a&key=b", "?#", "\x00", "\n", "\x7f\x80", "\ud7ff\uf8ff\uffff", "\u00e9", "e\u0301", "鍵", "🔒"),
    *("k" * 1023 + "1", "k" * 1023 + "2", "🔒" * 256, "__WRIT__", "~"),
]


def keyed(key):
    return {"name": "orders", "key": key}


@pytest.fixture
def pair(site):
    site.define("orders")
    return site.sidecar("a"), site.sidecar("b")


def test_any_key_is_a_lock_of_its_own_and_leaves_nothing_behind(site, pair):
    a, b = pair
    keyless = b.hold("orders")
    holds = [a.hold(keyed(key), timeout="0s") for key in KEYS]
    for key, hold in zip(KEYS, holds, strict=True):
        assert hold.body["locks"][0]["key"] == key
        assert problem(b.acquire(keyed(key), timeout="0s"), 409)["key"] == key
        assert [holder["token"] for holder in b.queue("orders", key)["holders"]] == [hold.token]
        b.post("/v1/locks/orders/verify", {"token": hold.token, "key": key}).expect(200)
    assert line(a, "orders") == (["b"], [])
    for hold in (*holds, keyless):
        hold.release()
    wait_until(lambda: site.children(site.path("orders", "keys")) == [])


def test_the_empty_key_is_not_the_keyless_lock(pair):
    a, b = pair
    a.hold("orders")
    b.hold(keyed(""), timeout="0s")
    assert line(a, "orders", "") == (["b"], [])


def test_an_unused_key_goes_at_once_without_the_server_s_sweep(lone_site):
    lone_site.define("orders", session_timeout="4s")
    a = lone_site.sidecar("a")
    hold, waiter = a.hold(keyed("k")), join(a, keyed("k"))
    problem(a.acquire(keyed("k"), timeout="0s"), 409)
    hold.release()
    waiter.close()
    wait_until(lambda: lone_site.children(lone_site.path("orders", "keys")) == [], timeout=15)
    wait_equal(lambda: lone_site.zookeeper.watches(lone_site.path("orders", "keys")), {})


def test_the_key_of_a_holder_that_died_is_swept(site):
    site.define("orders", session_timeout="2s")
    a = site.sidecar("a")
    a.hold(keyed("k"))
    a.process.kill()
    wait_until(lambda: site.children(site.path("orders", "keys")) == [])


def test_tokens_rise_though_a_key_s_directory_comes_and_goes_under_its_callers(pair):
    tokens = []

    def call(sidecar):
        for _ in range(50):
            hold = sidecar.hold(keyed("k"))
            tokens.append(int(hold.token))
            hold.release()

    for caller in [in_background(call, sidecar) for sidecar in pair]:
        caller.result()
    assert tokens == sorted(set(tokens))


def test_used_keys_do_not_pile_up_in_memory(pair):
    a, _ = pair

    def resident_kib_after(rounds):
        for number in rounds:
            a.hold(*(keyed(f"{number}-{index}".ljust(1024, "x")) for index in range(20))).release()
        return int(re.findall(r"RssAnon:\s+(\d+)", Path(f"/proc/{a.process.pid}/status").read_text())[0])

    warm = resident_kib_after(range(10))
    # The keys alone are 1,500 KiB.
    assert resident_kib_after(range(10, 85)) - warm < 750


def test_asking_about_a_key_creates_nothing(site, pair):
    a, _ = pair
    before = site.zk.exists(site.path("orders", "keys"))
    assert line(a, "orders", "unused") == ([], [])
    for verb in ("verify", "revoke"):
        problem(a.post(f"/v1/locks/orders/{verb}", {"token": "1", "key": "unused"}), 409)
    assert site.zk.exists(site.path("orders", "keys")) == before


@pytest.mark.parametrize("data", [{"job": ["é", {"n": 2**70}], "name": "b"}, "__REVOKE__", 0, False, [], None])
def test_a_hold_s_data_shows_in_the_queue_and_in_another_s_refusal(pair, data):
    a, b = pair
    hold = a.hold(keyed("k"), data=data)
    join(b, keyed("k"), data="next")
    queue = b.queue("orders", "k")
    assert [(entry["name"], entry["data"]) for entry in queue["holders"] + queue["waiters"]] == [
        ("a", data),
        ("b", "next"),
    ]
    assert problem(b.acquire(keyed("k"), timeout="0s"), 409)["holders"][0]["data"] == data
    assert hold.get().expect(200)["held"]
