"""What a kubelet makes of a container's spec, for a local process to run in its place."""

import re
from collections.abc import Mapping

from harness.http import Json


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Puts in each `$(NAME)` that is known, and reads `$$` as a dollar sign."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda found: variables.get(found[1], found[0]) if found[1] else "$", text)


def environment(container: Json, metadata: Json) -> dict[str, str]:
    """`metadata` is the pod's. Variables that give the container's resources are left out, since it has no limits."""
    fields = {"status.podIP": "127.0.0.1", **{f"metadata.{name}": value for name, value in metadata.items()}}
    fields |= {f"metadata.labels['{name}']": value for name, value in metadata.get("labels", {}).items()}
    variables: dict[str, str] = {}
    for each in container.get("env", []):
        if "valueFrom" not in each:
            variables[each["name"]] = expand(each.get("value", ""), variables)
        elif "resourceFieldRef" not in each["valueFrom"]:
            variables[each["name"]] = fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
    return variables
