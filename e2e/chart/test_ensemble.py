"""What the chart renders for the bundled ensemble's Services and upkeep."""

import pytest

from chart.test_chart import of_kind, render


def upkeep(*settings):
    (ensemble,) = of_kind(render(*(f"zookeeper.bundled.{each}" for each in settings)), "StatefulSet")
    (container,) = [each for each in ensemble["spec"]["template"]["spec"]["containers"] if each["name"] == "upkeep"]
    return container


def test_each_server_has_a_service_that_needs_no_ready_pod_and_goes_with_the_release():
    services = {each["metadata"]["name"]: each for each in of_kind(render(), "Service")}
    for pod in (f"zklock-zookeeper-{n}" for n in range(3)):
        assert services[pod]["spec"]["selector"]["statefulset.kubernetes.io/pod-name"] == pod
        assert services[pod]["spec"]["publishNotReadyAddresses"]
        assert "annotations" not in services[pod]["metadata"]


@pytest.mark.parametrize(
    ("setting", "flags"),
    [
        (r"autopurge\.snapRetainCount=7", ["--keep-snapshots=7"]),
        (r"autopurge\.snapRetainCount=1", ["--keep-snapshots=3"]),
        (r"autopurge\.purgeInterval=0", []),
        (r"autopurge\.purgeInterval=null", []),
        ("dataLogDir=/data/$(POD_NAME)", ["--data-log-dir=/data/$$(POD_NAME)", "--keep-snapshots=3"]),
    ],
)
def test_the_purge_keeps_what_zookeepers_own_would(setting, flags):
    assert [flag for flag in upkeep(f"config.{setting}")["args"] if flag.startswith(("--keep", "--data"))] == flags


def test_it_has_a_cpu_limit_only_beside_a_server_with_one_unless_its_resources_are_given():
    assert "cpu" not in upkeep("upkeepResources=null")["resources"]["limits"]
    resources = upkeep("resources.limits.cpu=1")["resources"]
    assert "cpu" in resources["limits"] and resources["limits"] == resources["requests"]
    assert upkeep("upkeepResources.limits.memory=1Gi")["resources"] == {"limits": {"memory": "1Gi"}}
