"""Probes get through, however many idle or slow connections others keep open."""

import contextlib

from harness import ZooKeeper, free_port, wait_until, zklock
from harness.bundled import Upkeep, chart_config
from harness.checks import granted, join
from harness.floods import allow_many_files
from harness.hogs import probe_past_hogs


def test_on_the_sidecars_port(site):
    port = free_port()
    site.sidecar("a", listen=f"127.0.0.1:{port}")
    assert probe_past_hogs(port, "/healthz") == 200


def test_on_the_socket_where_streams_and_waiting_holds_stay_open(site):
    allow_many_files()
    site.define()
    site.define("other")
    a = site.sidecar("a", lock="job", prefix=["prlimit", "--nofile=512"])
    watch, holder = a.watch(), a.hold_stream("other")
    token = watch.next(held=True)["token"]
    holder.next(held=True)
    waiter = join(a, "other")
    with contextlib.ExitStack() as stack:
        for start in [b"", b"GET /healthz HT", b"POST /v1/holds HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"] * 400:
            stack.enter_context(a.connect()).sendall(start)
        assert zklock("check", "--for=0s", "--socket", a.socket).returncode == 0
        assert zklock("run", "--socket", a.socket, "--", "printenv", "ZKLOCK_TOKEN").stdout == f"{token}\n"
        assert not watch.ended() and not holder.ended()
        holder.close()
        granted(waiter)


def test_on_the_upkeeps_port(tmp_path):
    with ZooKeeper(tmp_path, config=chart_config()) as server, Upkeep(server, tmp_path / "upkeep.log") as upkeep:
        wait_until(lambda: "livez" in upkeep.passing())
        assert probe_past_hogs(upkeep.port, "/livez") == 200
