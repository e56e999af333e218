"""The chart as a whole, and the operator's settings."""

import json
import re
import tomllib

import pytest
import yaml

from chart.rendering import of_kind, operator_pod, refusal, render, template, variables
from chart.tools import CHART
from harness import REPO


def mounted_secret(resources, variable):
    pod = operator_pod(resources)
    mounts = {mount["mountPath"]: mount["name"] for mount in pod["containers"][0]["volumeMounts"]}
    secrets = {volume["name"]: volume["secret"]["secretName"] for volume in pod["volumes"]}
    return secrets[mounts[variables(resources)[variable]]]


def test_two_renders_are_identical_and_hold_nothing_that_the_operator_writes():
    first = template().stdout
    assert first == template().stdout
    assert "caBundle" not in first
    assert [secret.get("data") for secret in of_kind(render(), "Secret")] == [None, None]


def test_the_charts_crd_is_the_generated_one_and_is_kept_on_uninstall():
    (rendered,) = of_kind(render(), "CustomResourceDefinition")
    generated = yaml.safe_load((REPO / "crds" / "distributedlocks.yaml").read_text())
    assert rendered["spec"] == generated["spec"]
    assert rendered["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"


def test_the_policies_and_their_bindings_are_kept_on_uninstall_too():
    policies = [each["metadata"] for each in render() if each["kind"].startswith("ValidatingAdmissionPolicy")]
    kept = [each["annotations"] for each in policies if each["name"] != "zklock-zookeeper"]
    assert [annotations["helm.sh/resource-policy"] for annotations in kept] == ["keep"] * 4


def test_the_chart_has_the_programs_version():
    version = tomllib.loads((REPO / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


@pytest.mark.parametrize("kept", ["defaultsOf=0.1.1", "defaultsOf=null", "defaultsOf=null,operator.ports=null"])
def test_the_defaults_that_reuse_values_keeps_from_another_version_are_refused_with_the_cure(kept):
    assert "--reset-then-reuse-values" in refusal(kept)


def test_both_images_come_from_the_users_registry():
    resources = render("image.registry=registry.example.com:5000/team/", "image.tag=v7", "image.pullSecrets={one,two}")
    assert operator_pod(resources)["containers"][0]["image"] == "registry.example.com:5000/team/zklock-operator:v7"
    assert operator_pod(resources)["imagePullSecrets"] == [{"name": "one"}, {"name": "two"}]
    assert variables(resources)["ZKLOCK_SIDECAR_IMAGE"] == "registry.example.com:5000/team/zklock:v7"
    assert variables(resources)["ZKLOCK_SIDECAR_PULL_SECRETS"] == "one,two"


def test_an_external_ensemble_replaces_the_bundled_one_and_sidecars_may_have_their_own_credentials():
    external = "zookeeper.external"
    resources = render(
        rf"{external}.servers=a:2181\,b:2181/$(POD_NAME)",
        f"{external}.credentialsSecret=admin",
        f"{external}.sidecarCredentialsSecret=pods",
    )
    assert not [resource for resource in resources if "zookeeper" in resource["metadata"]["name"]]
    assert variables(resources)["ZKLOCK_SERVERS"] == "a:2181,b:2181/$$(POD_NAME)"
    assert mounted_secret(resources, "ZKLOCK_CREDENTIALS") == "admin"
    assert mounted_secret(resources, "ZKLOCK_SIDECAR_CREDENTIALS") == "pods"


def test_with_cert_manager_the_operator_serves_its_certificate_and_may_not_change_the_webhooks():
    resources = render("webhook.certManager=true")
    (certificate,) = [each for each in of_kind(resources, "Certificate") if not each["spec"].get("isCA")]
    assert certificate["spec"]["dnsNames"] == ["zklock.locks.svc"]
    assert mounted_secret(resources, "ZKLOCK_WEBHOOK_CERT_DIR") == certificate["spec"]["secretName"]
    webhooks = [resource for resource in resources if resource["kind"].endswith("WebhookConfiguration")]
    assert [each["metadata"]["annotations"]["cert-manager.io/inject-ca-from"] for each in webhooks] == [
        "locks/zklock"
    ] * 2
    assert "webhookconfigurations" not in str(of_kind(resources, "ClusterRole"))


def test_each_registrys_secret_is_mounted_once_and_an_empty_list_names_no_registry():
    entries = [f"[{n}].host={host}" for n, host in enumerate(["a.test", "b.test:5000", "c.test"])]
    entries += ["[0].secret=login.v1", "[1].secret=login.v1"]
    resources = render(*(f"entrypoints.registries{entry}" for entry in entries))
    pod = operator_pod(resources)
    assert [each["secret"] for each in pod["volumes"]] == [{"secretName": "login.v1", "optional": True}]
    assert [each["mountPath"] for each in pod["containers"][0]["volumeMounts"]] == ["/etc/zklock/registries/login.v1"]
    assert len(json.loads(variables(resources)["ZKLOCK_REGISTRIES"])) == 3
    for off in ("entrypoints.registries=null", "entrypoints=null"):
        assert variables(render(off))["ZKLOCK_REGISTRIES"] == "[]"


def test_outside_its_own_namespace_the_operator_reaches_one_secret_by_name():
    rules = [rule for role in of_kind(render(), "ClusterRole") for rule in role.get("rules", [])]
    assert [rule.get("resourceNames") for rule in rules if "secrets" in rule["resources"]] == [["zklock-identity"]]
    assert "*" not in str(rules)


def test_the_longest_release_name_still_gives_valid_names():
    resources = render(release="a." + "b" * 51)
    (ensemble,) = of_kind(resources, "StatefulSet")
    assert len(f"{ensemble['metadata']['name']}-0123456789") <= 63
    for service in of_kind(resources, "Service"):
        assert re.fullmatch(r"[a-z][a-z0-9-]{0,61}[a-z0-9]", service["metadata"]["name"])


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("operator.replica=3", "'replica'"),
        ("zookeeper.servers=a:2181", "'servers'"),
        ("zookeeper.external.servers=no-port", "/zookeeper/external/servers"),
        ("zookeeper.external.credentialsSecret=orphan", "set zookeeper.external.servers"),
        ("zookeeper.bundled.config.tickTime=3000", "at least twice tickTime"),
        ("interop.prefixes.team={relative}", "/interop/prefixes/team"),
        ("entrypoints.registries[0].host=https://ghcr.io", "/entrypoints/registries/0/host"),
        ("entrypoints.registries[0].host=a.test,entrypoints.registries[1].host=A.test", "A.test twice"),
        ("operator.ports.webhook=443", "/operator/ports/webhook"),
        ("operator.ports.webhook=8080", "are both 8080"),
        ("operator.ports.webhook=null", "/operator/ports"),
        ("operator.affinity.nodeAfinity.x=y", "nodeAfinity"),
        ("operator.topologySpreadConstraints[0].maxSkew=1", "topologyKey"),
        (r"operator.podLabels.zklock\.dev/lock=job", "podLabels has the label zklock.dev/lock"),
        (r"commonLabels.app\.kubernetes\.io/name=mine", "commonLabels has the label app.kubernetes.io/name"),
        ("commonLabels.team=two words", "/commonLabels/team"),
        ("openshift=yes", "/openshift"),
        ("sidecar.resources.limits.memory=lots", "/sidecar/resources/limits/memory"),
    ],
)
def test_a_bad_value_is_refused_by_name(setting, named):
    assert named in refusal(setting)
