"""What the chart renders for the bundled ensemble's Services, upkeep and volumes, and the settings that it refuses."""

import pytest

from chart.rendering import of_kind, refusal, render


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


def test_backups_and_the_autoscaler_are_told_about_the_volumes_unless_the_values_say_otherwise():
    def annotations(*settings):
        (ensemble,) = of_kind(render(*settings), "StatefulSet")
        # Kubernetes would refuse an upgrade that changed this.
        assert [claim["metadata"] for claim in ensemble["spec"]["volumeClaimTemplates"]] == [{"name": "data"}]
        return ensemble["spec"]["template"]["metadata"]["annotations"]

    excludes = "backup.velero.io/backup-volumes-excludes"
    assert "data" in annotations()[excludes].split(",")
    assert annotations()["cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"] == "tmp"
    escaped = excludes.replace(".", r"\.")
    assert annotations(f"zookeeper.bundled.podAnnotations.{escaped}=tmp")[excludes] == "tmp"


@pytest.mark.parametrize(
    ("setting", "harm"),
    [
        (r"server\.4=elsewhere:2888:3888", "server.4 changes which servers make a quorum"),
        ("peerType=observer", "peerType changes which servers make a quorum"),
        (r"snapshot\.trust\.empty=true", "lets a server that has lost data vote"),
        ("skipACL=yes", "lets any client delete"),
        ("dataLogDir=/data/../tmp", "a restart would lose commits"),
    ],
)
def test_config_under_which_a_lock_could_be_held_twice_is_refused(setting, harm):
    assert harm in refusal(f"zookeeper.bundled.config.{setting}")


def test_config_that_only_looks_like_that_is_taken():
    settings = "serverCnxnFactory=x", "reconfigEnabled=false", "skipACL=no", "dataLogDir=/data"
    render(*(f"zookeeper.bundled.config.{each}" for each in settings))


@pytest.mark.parametrize("mode", ["off", "optional", "required"])
def test_the_port_by_which_a_mesh_reaches_all_others_is_open_only_when_they_need_tls(mode):
    (policy,) = of_kind(render(f"zookeeper.bundled.tls={mode}"), "NetworkPolicy")
    open_to_all = [port["port"] for rule in policy["spec"]["ingress"] if "from" not in rule for port in rule["ports"]]
    assert (15008 in open_to_all) == (mode == "required")
