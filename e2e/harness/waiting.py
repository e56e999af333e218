"""Waiting on conditions."""

import inspect
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")

# Long enough for a busy machine. It bounds a failure and is no speed goal.
PATIENCE = 30.0
# The same, for what takes the starts of several pods or servers.
SLOW = 120.0

_polling = ContextVar("polling", default=False)


def boot_time() -> float:
    """Seconds on the clock of `validUntilBootMs`."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def is_polling() -> bool:
    """Whether the caller is the probe of `wait_until`, `wait_equal` or `stays`."""
    return _polling.get()


def _poll(probe: Callable[[], T]) -> T:
    before = _polling.set(True)
    try:
        return probe()
    finally:
        _polling.reset(before)


def wait_until(probe: Callable[[], T | None], what: str = "", timeout: float = PATIENCE, interval: float = 0.05) -> T:
    """Returns the first true value that `probe` gives."""
    deadline = time.monotonic() + timeout
    while not (value := _poll(probe)):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s for {what or _source(probe)}; last saw {value!r}")
        time.sleep(interval)
    return value


def wait_equal(probe: Callable[[], T], expected: T, timeout: float = PATIENCE, interval: float = 0.05) -> None:
    """Waits until `probe` gives `expected`. A failure shows what it gave instead."""
    deadline = time.monotonic() + timeout
    while (value := _poll(probe)) != expected:
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s for {expected!r} from {_source(probe)}; last saw {value!r}")
        time.sleep(interval)


def stays(probe: Callable[[], object], seconds: float, what: str = "", interval: float = 0.05) -> None:
    """Fails unless `probe` is true each time it is asked, from now until `seconds` have passed."""
    start = time.monotonic()
    while True:
        elapsed = time.monotonic() - start
        if not _poll(probe):
            raise AssertionError(f"false after {elapsed:.2f} s of {seconds:g}: {what or _source(probe)}")
        if elapsed >= seconds:
            return
        time.sleep(interval)


def in_background(call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Future[T]:
    """Runs `call` on a daemon thread, so that a call which never returns cannot hang the run."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call(*args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _source(probe: Callable[[], object]) -> str:
    try:
        return f"`{inspect.getsource(probe).strip()}`"
    except (OSError, TypeError):
        return repr(probe)
