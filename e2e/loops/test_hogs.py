"""The operator's probes get through, however many idle or slow connections others keep open."""

from harness.hogs import probe_past_hogs


def test_on_the_port_of_its_probes_and_metrics(operator):
    assert probe_past_hogs(operator.port, "/healthz") == 200
