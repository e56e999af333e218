"""Each row measures, and returns its figures. `goals.py` judges them."""

from collections.abc import Callable

from bench.lab import Lab
from bench.results import Figures
from bench.rows import failover, footprint, handover, operator, service, uncontended

Row = Callable[[Lab], Figures]

# In the order in which they run. A new server grants a lock only after its timeout, so short timeouts come first, and
# rows that leave much behind come after those that it would disturb.
LOCAL_ROWS: dict[str, Row] = {
    "acquire": uncontended.acquire,
    "held": uncontended.held,
    "idle": footprint.idle,
    "handover": handover.pair,
    "watches": handover.watches,
    "keys": uncontended.keys,
    "queue": handover.queue,
}
CLUSTER_ROWS: dict[str, Row] = {
    "image": footprint.image,
    "service": service.service,
    "deleted": failover.deleted,
    "cut-off": failover.cut_off,
    "operator": operator.steady,
    "locks": operator.locks,
}
