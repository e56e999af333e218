"""The values that shape the chart's own pods."""

import json

import pytest
import yaml

from chart.tools import CHART, helm

ON_OPENSHIFT = "--api-versions=security.openshift.io/v1"
ZONE = {"maxSkew": 1, "topologyKey": "topology.kubernetes.io/zone", "whenUnsatisfiable": "DoNotSchedule"}


def render(values, *flags):
    done = helm("template", "zklock", CHART, "--values=-", *flags, stdin=json.dumps(values))
    return [resource for resource in yaml.safe_load_all(done.stdout) if resource]


def workloads(values, *flags):
    """The specs of the operator's Deployment and of ZooKeeper's StatefulSet."""
    specs = {resource["kind"]: resource.get("spec") for resource in render(values, *flags)}
    return specs["Deployment"], specs["StatefulSet"]


def for_both(**values):
    return {"operator": values, "zookeeper": {"bundled": values}}


def test_labels_reach_every_resource_and_pod_and_no_field_that_an_upgrade_cannot_change():
    common = {"team": "locks", "example.com/cost": "007", "audited": "true"}
    values = {"commonLabels": common, "webhook": {"certManager": True}, **for_both(podLabels={"team": "pods"})}
    for resource in render(values):
        if resource["metadata"].get("annotations", {}).get("helm.sh/resource-policy") != "keep":
            assert common.items() <= resource["metadata"]["labels"].items(), resource["kind"]
    for labelled, plain in zip(workloads(values), workloads({}), strict=True):
        assert labelled["template"]["metadata"]["labels"] == {
            **plain["selector"]["matchLabels"],
            **common,
            "team": "pods",
        }
        assert labelled["selector"] == plain["selector"]
        assert labelled.get("volumeClaimTemplates") == plain.get("volumeClaimTemplates")


def test_each_kind_of_affinity_replaces_only_its_own_default():
    nodes = {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": []}}
    apart = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "rack"}]}}
    for changed, plain in zip(workloads(for_both(affinity=nodes)), workloads({}), strict=True):
        default = plain["template"]["spec"]["affinity"]
        assert list(default) == ["podAntiAffinity"]
        assert changed["template"]["spec"]["affinity"] == default | nodes
    assert [each["template"]["spec"]["affinity"] for each in workloads(for_both(affinity=apart))] == [apart, apart]


def test_a_spread_with_no_selector_counts_the_workloads_own_pods():
    stated = {**ZONE, "topologyKey": "rack", "labelSelector": {"matchLabels": {"team": "locks"}}}
    for each in workloads(for_both(topologySpreadConstraints=[ZONE, stated])):
        assert each["template"]["spec"]["topologySpreadConstraints"] == [
            {**ZONE, "labelSelector": each["selector"]},
            stated,
        ]


def test_the_dns_policy_can_be_stated():
    operator, _ = workloads({"operator": {"hostNetwork": True, "dnsPolicy": "Default"}})
    assert operator["template"]["spec"]["dnsPolicy"] == "Default"


@pytest.mark.parametrize(
    ("setting", "flags", "user"),
    [("auto", [], 1000), ("auto", [ON_OPENSHIFT], None), (True, [], None), (False, [ON_OPENSHIFT], 1000)],
)
def test_zookeeper_has_a_fixed_user_except_on_openshift(setting, flags, user):
    _, ensemble = workloads({"openshift": setting}, *flags)
    context = ensemble["template"]["spec"]["securityContext"]
    assert [context.get(field) for field in ("runAsUser", "runAsGroup", "fsGroup")] == [user] * 3


def test_null_in_place_of_an_empty_value_gives_the_same_pods():
    absent = dict.fromkeys(["podLabels", "affinity", "topologySpreadConstraints"])
    values = {"commonLabels": None, "namespaces": None, **for_both(**absent)}
    values["operator"] = absent | dict.fromkeys(["hostNetwork", "dnsPolicy"])
    assert workloads(values) == workloads({})
