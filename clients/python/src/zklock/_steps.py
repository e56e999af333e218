"""Code that waits is written once, as a generator of waits. The blocking and the asyncio clients each run it."""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

from zklock._system import Socket

T = TypeVar("T")


class Wait(NamedTuple):
    """Resume after `seconds`, or sooner if `sock` can be read or, with `writing`, written. To resume early is safe."""

    seconds: float
    sock: Socket | None = None
    writing: bool = False


Steps = Generator[Wait, None, T]
