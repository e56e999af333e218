"""What the chart renders for some settings, or why it refuses them."""

import subprocess

import yaml

from chart.tools import CHART, helm
from harness.http import Json


def template(*settings: str, release: str = "zklock", check: bool = True) -> subprocess.CompletedProcess[str]:
    return helm("template", release, CHART, "--namespace=locks", *(f"--set={each}" for each in settings), check=check)


def refusal(setting: str) -> str:
    done = template(setting, check=False)
    assert done.returncode != 0
    return done.stderr


def render(*settings: str, release: str = "zklock") -> list[Json]:
    return [resource for resource in yaml.safe_load_all(template(*settings, release=release).stdout) if resource]


def of_kind(resources: list[Json], kind: str) -> list[Json]:
    return [resource for resource in resources if resource["kind"] == kind]


def operator_pod(resources: list[Json]) -> Json:
    (deployment,) = of_kind(resources, "Deployment")
    pod: Json = deployment["spec"]["template"]["spec"]
    return pod


def variables(resources: list[Json]) -> dict[str, str | None]:
    return {entry["name"]: entry.get("value") for entry in operator_pod(resources)["containers"][0]["env"]}
