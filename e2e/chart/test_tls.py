"""What the chart renders for `zookeeper.bundled.tls` and `namespaces`. These tests need Helm, but no cluster."""

import pytest
import yaml

from chart.test_chart import of_kind, render, template, variables
from chart.tools import CHART, helm

MODE = "zookeeper.bundled.tls"


def tls_volume(resources):
    (servers,) = of_kind(resources, "StatefulSet")
    (volume,) = [each for each in servers["spec"]["template"]["spec"]["volumes"] if each["name"] == "tls"]
    return volume["secret"]


@pytest.mark.parametrize("written", ["off", '"off"', "null"])
def test_off_is_off_however_yaml_reads_it(written):
    values = f"zookeeper: {{bundled: {{tls: {written}}}}}"
    rendered = helm("template", "zklock", CHART, "--namespace=locks", "--values=-", stdin=values).stdout
    assert rendered == template().stdout
    assert tls_volume([each for each in yaml.safe_load_all(rendered) if each])["optional"]


def test_servers_wait_for_their_certificates_and_do_not_mount_the_authoritys_key():
    resources = render(f"{MODE}=required")
    volume = tls_volume(resources)
    assert not volume["optional"]
    assert [item["key"] for item in volume["items"]] == ["server.pem", "client-ca.pem", "peer.pem", "peer-ca.pem"]
    assert of_kind(resources, "Job") == []


def test_the_certificate_names_the_servers_as_new_pods_and_the_first_releases_know_them():
    found = variables(render(f"{MODE}=required"))
    new = [server.removesuffix(":2181") for server in found["ZKLOCK_SERVERS"].split(",")]
    old = [f"zklock-zookeeper-{n}.zklock-zookeeper.locks.svc.cluster.local" for n in range(3)]
    assert {*new, *old} <= set(found["ZKLOCK_BUNDLED_HOSTS"].split(","))


def test_namespaces_has_two_spellings_and_binds_an_external_ensemble_too():
    assert "ZKLOCK_NAMESPACES" not in variables(render())
    top, nested = "namespaces={b,a}", "zookeeper.bundled.namespaces={a,b}"
    for settings in [top], [nested], [top, nested], [top, "zookeeper.external.servers=zk:2181"]:
        assert variables(render(*settings))["ZKLOCK_NAMESPACES"] == "a,b"


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        (f"{MODE}=true", "required"),
        (f"{MODE}=required,zookeeper.external.servers=zk:2181", "set it to off"),
        ("zookeeper.bundled.tlsDeliveryTime=soon", "tlsDeliveryTime"),
        ("namespaces={team-*}", "namespaces"),
        ("namespaces={a},zookeeper.bundled.namespaces={b}", "keep only namespaces"),
    ],
)
def test_a_bad_value_is_refused(settings, cure):
    done = template(settings, check=False)
    assert done.returncode != 0
    assert cure in done.stderr
