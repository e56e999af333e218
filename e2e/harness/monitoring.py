"""What the chart's alert rules and dashboard ask of Prometheus."""

import json
import re

import yaml

from harness.paths import REPO

RULES = REPO / "charts/zklock/monitoring/rules.yaml"
DASHBOARD = REPO / "charts/zklock/monitoring/dashboard.json"
OPERATOR_PREFIXES = ("zklock_lock_", "zklock_operator_")
UPKEEP_PREFIX = "zklock_zookeeper_"
# A scrape adds these to every sample.
TARGET_LABELS = {"namespace", "pod"}


def alert_queries() -> list[str]:
    return [rule["expr"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]


def panel_queries() -> list[str]:
    return [target["expr"] for panel in json.loads(DASHBOARD.read_text())["panels"] for target in panel["targets"]]


def _all_metrics_used() -> dict[str, set[str]]:
    """Each metric, with the labels that its queries group or select by."""
    used: dict[str, set[str]] = {name: set() for name in re.findall(r"zklock_\w+", RULES.read_text())}
    used |= {name: set() for name in re.findall(r"zklock_\w+", DASHBOARD.read_text())}
    for query in alert_queries() + panel_queries():
        for grouping, name, selector in re.findall(r"(?:by \(([^)]*)\)[^{z]*)?(zklock_\w+)(\{[^}]*\})?", query):
            used[name] |= {*re.findall(r"\w+", grouping), *re.findall(r"(\w+)=", selector)} - TARGET_LABELS
    return used


def metrics_used(of_operator: bool) -> dict[str, set[str]]:
    """Those of the operator, or else of the sidecar."""
    used = {name: labels for name, labels in _all_metrics_used().items() if not name.startswith(UPKEEP_PREFIX)}
    return {name: labels for name, labels in used.items() if name.startswith(OPERATOR_PREFIXES) == of_operator}


def upkeep_metrics_used() -> dict[str, set[str]]:
    return {name: labels for name, labels in _all_metrics_used().items() if name.startswith(UPKEEP_PREFIX)}


def not_exported(used: dict[str, set[str]], exposition: str) -> list[str]:
    """The metrics that have no sample with all of their labels."""
    samples = re.findall(r"^(\w+)(\{.*\})? ", exposition, re.MULTILINE)
    exported = [(name, set(re.findall(r'(\w+)="', labels))) for name, labels in samples]
    return [name for name in used if not any(name == seen and used[name] <= labels for seen, labels in exported)]


def samples(exposition: str) -> dict[str, float]:
    """Each sample by its name and labels, as they are written."""
    lines = [line.rsplit(" ", 1) for line in exposition.splitlines() if not line.startswith("#")]
    return {series: float(value) for series, value in lines}
