"""The chart's CRD takes the locks that each release stored, and prunes nothing of them."""

import pytest
import yaml
from jsonschema import Draft4Validator

from chart.rendering import of_kind, render
from harness import REPO


def closed(schema):
    """The API server drops a field that the schema lacks. This makes it an error."""
    for child in [*schema.get("properties", {}).values(), *filter(None, [schema.get("items")])]:
        closed(child)
    if "properties" in schema:
        schema["additionalProperties"] = False
    return schema


@pytest.mark.parametrize("release", ["0.1.0", "0.1.1"])
def test_a_stored_lock_fits_the_schema(release):
    (crd,) = of_kind(render(), "CustomResourceDefinition")
    (version,) = [each for each in crd["spec"]["versions"] if each["name"] == "v1" and each["served"]]
    lock = yaml.safe_load((REPO / f"e2e/local/stored/v1/lock-{release}.yaml").read_text())
    for part in "spec", "status":
        validator = Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"][part]))
        validator.validate(lock[part])
        assert not validator.is_valid(lock[part] | {"unknown": 1})
