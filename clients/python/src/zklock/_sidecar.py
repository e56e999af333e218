"""One sidecar's socket: connecting to it, and the short requests that hand a lock back."""

import collections
import contextlib
import os
import stat
import sys
import time
import weakref

from zklock._errors import NoSidecar
from zklock._http import Connection, Disconnected
from zklock._steps import Steps

_DEFAULT_PATH = "/run/zklock/zklock.sock"
_MOST_IDLE = 4
# The sidecar answers a DELETE within 2 s.
_HAND_BACK_SECONDS = 3.0


def socket_path(given: str | os.PathLike[str] | None = None) -> str:
    return os.fspath(given or os.environ.get("ZKLOCK_SOCKET") or _DEFAULT_PATH)


class Sidecar:
    """Safe to share between threads and event loops."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._was_reached = False
        self._idle: collections.deque[Connection] = collections.deque()
        weakref.finalize(self, _close_all, self._idle)

    def connect(self) -> Connection:
        """Raises Disconnected if a later try may succeed."""
        if sys.platform != "linux":
            raise NoSidecar("NoSocket", "a zklock sidecar needs Linux: in unit tests, use zklock.testing")
        try:
            connection = Connection(self.path)
        except OSError as error:
            if _is_no_socket(self.path):
                raise self._no_socket("it is not a socket") from None
            if self._was_reached or isinstance(error, ConnectionError | BlockingIOError):
                raise Disconnected(str(error)) from error
            raise self._no_socket(error.strerror or str(error)) from None
        self._was_reached = True
        return connection

    def _no_socket(self, cause: str) -> NoSidecar:
        return NoSidecar(
            "NoSocket",
            f"cannot open a sidecar's socket at {self.path!r}: {cause}. Give the pod the label zklock.dev/lock, or set "
            "ZKLOCK_SOCKET to the socket of `zklock serve`",
        )

    def tell(self, method: str, target: str) -> Steps[None]:
        """Sends a request and waits a while for its answer. Failure is no error: closing the stream frees the lock."""
        deadline = time.monotonic() + _HAND_BACK_SECONDS
        with contextlib.suppress(Disconnected, NoSidecar, ValueError):
            connection = self._take_idle() or self.connect()
            try:
                yield from connection.send(method, target, deadline, events=False)
                yield from connection.read_all(deadline)
            except BaseException:
                connection.close()
                raise
            if len(self._idle) < _MOST_IDLE:
                self._idle.append(connection)
            else:
                connection.close()

    def _take_idle(self) -> Connection | None:
        """Passes over those that the sidecar has closed, or that a fork has."""
        while True:
            try:
                connection = self._idle.pop()
            except IndexError:
                return None
            connection.read_available()
            if not connection.hung_up:
                return connection
            connection.close()

    def close(self) -> None:
        _close_all(self._idle)


def _is_no_socket(path: str) -> bool:
    """Whether something else is there. To connect to it fails just as to a socket whose sidecar is restarting."""
    try:
        return not stat.S_ISSOCK(os.stat(path).st_mode)
    except OSError:
        return False


def _close_all(idle: collections.deque[Connection]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            idle.pop().close()
