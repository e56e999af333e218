"""Steps and assertions that many tests share."""

from typing import Any

from harness.http import Json, Response, Stream
from harness.sidecar import Sidecar
from harness.site import Site
from harness.waiting import wait_until

# How long a test watches for something that must not happen. A wrong grant takes milliseconds.
A_WHILE = 0.5


def line(sidecar: Sidecar, lock: str = "job", key: str | None = None) -> tuple[list[str], list[str]]:
    """The names of the holders and of the waiters."""
    queue = sidecar.queue(lock, key)
    return [entry["name"] for entry in queue["holders"]], [entry["name"] for entry in queue["waiters"]]


def length(sidecar: Sidecar, lock: str = "job", key: str | None = None) -> int:
    return sum(map(len, line(sidecar, lock, key)))


def renewals(site: Site, lock: str = "job") -> list[str]:
    """The paths of the renewal nodes, of which each holder that may be taken over has one."""
    return [site.path(lock, name) for name in site.children(site.path(lock)) if name.startswith("renewal-")]


def line_up(site: Site, *names: str, lock: str = "job", **options: Any) -> list[Sidecar]:
    """Starts sidecars that declare `lock`, each once the one before holds it or has its place in the queue."""
    sidecars = []
    for name in names:
        sidecars.append(site.sidecar(name, lock=lock, **options))
        wait_until(lambda: (seen := sidecars[-1].status())["held"] or seen["reason"] == "Queued", f"{name} to queue")
    return sidecars


def join(sidecar: Sidecar, lock: str | Json = "job", **fields: object) -> Stream:
    """Asks for a hold on a stream, and returns once the queue has grown by it."""
    name, key = (lock, None) if isinstance(lock, str) else (lock["name"], lock.get("key"))
    before = length(sidecar, name, key)
    stream = sidecar.hold_stream(lock, **fields)
    wait_until(lambda: length(sidecar, name, key) > before, f"{sidecar.name} to join the queue of {lock}")
    return stream


def granted(stream: Stream) -> int:
    """Waits for the grant of a hold of one lock, and returns its token."""
    (lock,) = stream.next(held=True)["locks"]
    return int(lock["token"])


def promised_until(*answers: Json) -> float:
    """When the last of the promises in these answers ends, on the boot clock."""
    return max(int(answer["validUntilBootMs"]) for answer in answers if answer["held"]) / 1000


def granted_at(stream: Stream) -> float:
    """Waits for a stream's first `held` event, and returns when it came, on the boot clock."""
    return wait_until(
        lambda: next((at for at, event in zip(stream.arrivals, stream.events, strict=False) if event["held"]), None),
        "a grant on the stream",
    )


def problem(response: Response, status: int, reason: str | None = None, naming: str = "") -> Json:
    """The body of an answer that must be this problem, with `naming` in its detail."""
    body = dict(response.expect(status))
    assert response.headers.get_content_type() == "application/problem+json", response.headers
    assert body["status"] == status and body["title"] and body["detail"], body
    assert reason in (None, body["reason"]), body
    assert naming in body["detail"], body
    return body
