"""What the chart renders for `zookeeper.bundled.tls` and `namespaces`."""

import pytest
import yaml

from chart.rendering import of_kind, refusal, render, template, variables
from chart.tools import CHART, helm

MODE = "zookeeper.bundled.tls"


def template_with(values):
    return helm("template", "zklock", CHART, "--namespace=locks", "--values=-", stdin=values).stdout


def tls_volume(resources):
    (servers,) = of_kind(resources, "StatefulSet")
    (volume,) = [each for each in servers["spec"]["template"]["spec"]["volumes"] if each["name"] == "tls"]
    return volume["secret"]


@pytest.mark.parametrize("written", ["off", '"off"'])
def test_off_is_off_however_yaml_reads_it(written):
    rendered = template_with(f"zookeeper: {{bundled: {{tls: {written}}}}}")
    assert rendered == template(f"{MODE}=off").stdout
    assert tls_volume([each for each in yaml.safe_load_all(rendered) if each])["optional"]


@pytest.mark.parametrize("settings", [[], [f"{MODE}=null"]])
def test_tls_is_required_unless_another_mode_is_named(settings):
    assert variables(render(*settings))["ZKLOCK_BUNDLED_TLS"] == "required"


def test_with_an_external_ensemble_the_mode_changes_nothing():
    external = "zookeeper.external.servers=zk:2181"
    assert template(external).stdout == template(external, f"{MODE}=off").stdout
    assert "ZKLOCK_BUNDLED_TLS" not in variables(render(external))


def test_servers_wait_for_their_certificates_and_do_not_mount_the_authoritys_key():
    resources = render()
    volume = tls_volume(resources)
    assert not volume["optional"]
    assert [item["key"] for item in volume["items"]] == ["server.pem", "client-ca.pem", "peer.pem", "peer-ca.pem"]
    assert of_kind(resources, "Job") == []


def test_the_certificate_names_the_servers_services_and_nothing_names_their_pods():
    resources = render()
    found = variables(resources)
    servers = [server.removesuffix(":2181") for server in found["ZKLOCK_SERVERS"].split(",")]
    assert found["ZKLOCK_BUNDLED_HOSTS"].split(",") == [*servers, "zklock-zookeeper.locks.svc.cluster.local"]
    assert ".zklock-zookeeper.locks.svc" not in str(resources)


def test_namespaces_binds_an_external_ensemble_too():
    assert "ZKLOCK_NAMESPACES" not in variables(render())
    for settings in [], ["zookeeper.external.servers=zk:2181"]:
        assert variables(render("namespaces={a,b}", *settings))["ZKLOCK_NAMESPACES"] == "a,b"


@pytest.mark.parametrize("written", ["[]", "null"])
def test_namespaces_in_the_wrong_place_is_let_through_while_it_limits_nothing(written):
    assert template_with(f"zookeeper: {{bundled: {{namespaces: {written}}}}}") == template().stdout


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        (f"{MODE}=true", "required"),
        ("zookeeper.bundled.tlsDeliveryTime=soon", "tlsDeliveryTime"),
        ("namespaces={team-*}", "namespaces"),
        ("zookeeper.bundled.namespaces={a}", "top-level value namespaces"),
        ("namespaces={a},zookeeper.bundled.namespaces={b}", "top-level value namespaces"),
        ("zookeeper.external.servers=zk:2181,zookeeper.bundled.namespaces={a}", "top-level value namespaces"),
    ],
)
def test_a_bad_value_is_refused(settings, cure):
    assert cure in refusal(settings)
