"""A resource's status, read in a way that cannot race with the controller that writes it.

A status fills in over time: a pod exists before its `podIP`, and a lock before its `holders`. So in every resource that
the harness reads:

- `resource["status"]["podIP"]`, at any depth, reads the resource again until the field is there.
- `.get("podIP")` and `"podIP" in`, which accept an absent field, work only in the probe of `wait_until`, `wait_equal`
  or `stays`. Anywhere else they fail every time, and not just on a slow day.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import yaml

from harness.http import Json
from harness.waiting import SLOW, is_polling, wait_until


@dataclass(frozen=True)
class _OfType:
    """A step into a list of conditions."""

    type: str


_Step = str | int | _OfType


def _follow(value: Any, steps: tuple[_Step, ...]) -> Any:
    """What plain JSON has at the end of `steps`, or None."""
    try:
        for step in steps:
            if isinstance(step, _OfType):
                value = next(entry for entry in value if entry["type"] == step.type)
            else:
                value = value[step]
    except (LookupError, StopIteration, TypeError):
        return None
    return value


@dataclass(frozen=True)
class _Location:
    """A place in a resource, and the way to read that resource again."""

    name: str
    read: Callable[[], Json | None]
    timeout: float
    steps: tuple[_Step, ...] = ()

    def __truediv__(self, step: _Step) -> "_Location":
        return replace(self, steps=(*self.steps, step))

    def __str__(self) -> str:
        return (
            f"{'.'.join(step.type if isinstance(step, _OfType) else str(step) for step in self.steps)} of {self.name}"
        )

    def wrap(self, value: Any) -> Any:
        if isinstance(value, dict):
            return _Fields(value, self)
        if isinstance(value, list):
            return _Items(value, self)
        return value

    def wait(self) -> Any:
        def found() -> list[Any]:
            # In a list, so that 0 and False count as found.
            value = _follow(self.read(), self.steps)
            return [] if value is None else [value]

        return self.wrap(wait_until(found, str(self), self.timeout, interval=0.2)[0])


class _Fields(dict[str, Any]):
    def __init__(self, fields: Json, location: _Location) -> None:
        super().__init__(fields)
        self._location = location

    def __getitem__(self, key: str) -> Any:
        value = super().get(key)
        return (self._location / key).wait() if value is None else (self._location / key).wrap(value)

    def __contains__(self, key: object) -> bool:
        assert is_polling(), (
            f"{self._location / str(key)} may not be there yet: read it with [...], which waits, or within wait_until"
        )
        return super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return (self._location / key).wrap(super().get(key) if key in self else default)


class _Items(list[Any]):
    def __init__(self, items: list[Any], location: _Location) -> None:
        super().__init__((location / index).wrap(item) for index, item in enumerate(items))
        self._location = location

    def __getitem__(self, index: Any) -> Any:
        try:
            return super().__getitem__(index)
        except IndexError:
            return (self._location / index).wait()


class Resource(dict[str, Any]):
    """A resource as it was read, which is empty if there was none. `read` reads it again."""

    def __init__(self, found: Json | None, name: str, read: Callable[[], Json | None], timeout: float = SLOW) -> None:
        super().__init__(found or {})
        self.as_read = found or {}
        self.status_location = _Location(name, read, timeout) / "status"

    def __getitem__(self, key: str) -> Any:
        if key == "status":
            return self.status_location.wrap(self.as_read.get("status", {}))
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key == "status" else super().get(key, default)


def _condition_now(resource: Json | None, kind: str) -> Json:
    plain = resource.as_read if isinstance(resource, Resource) else resource
    return _follow(plain, ("status", "conditions", _OfType(kind))) or {}


def condition(resource: Json, kind: str) -> Json:
    """The condition of this type, of a resource that the harness read. Its fields are read like any of the status."""
    assert isinstance(resource, Resource), "read the resource with Namespace.get or cluster.read_json"
    return _Fields(_condition_now(resource, kind), resource.status_location / "conditions" / _OfType(kind))


def is_true(resource: Json | None, kind: str) -> bool:
    """Whether the resource had this condition, as True, when it was read."""
    return _condition_now(resource, kind).get("status") == "True"


# So that a resource which was read can be applied again.
yaml.SafeDumper.add_representer(Resource, lambda dumper, resource: dumper.represent_dict(resource.as_read))
