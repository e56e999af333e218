"""Each row measures, and gives its figures. `goals.py` judges them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bench.lab import Bed, Lab
from bench.results import Figures
from bench.rows import (
    admission,
    bed,
    crowd,
    cut_off,
    failover,
    fleet,
    footprint,
    forward,
    handover,
    libraries,
    node_death,
    operator,
    semaphore,
    service,
    uncontended,
)


@dataclass
class Row:
    bed: Bed
    # A long row gives its figures in parts, so that the earlier ones are kept if a later one fails.
    measure: Callable[[Lab], Figures | Iterator[Figures]]

    def parts(self, lab: Lab) -> Iterator[Figures]:
        found = self.measure(lab)
        return iter([found]) if isinstance(found, dict) else found


# In the order in which they run by default. A new ensemble grants a lock only after its timeout, so short timeouts come
# first. `queue` is the ensemble's last, since the next row would wait 40 s for its sessions to expire.
ROWS = {
    "bed": Row(Bed.ENSEMBLE, bed.bed),
    "acquire": Row(Bed.ENSEMBLE, uncontended.acquire),
    "handover": Row(Bed.ENSEMBLE, handover.short),
    "keys": Row(Bed.ENSEMBLE, uncontended.keys),
    "libraries": Row(Bed.ENSEMBLE, libraries.libraries),
    "semaphore": Row(Bed.ENSEMBLE, semaphore.semaphore),
    "idle": Row(Bed.ENSEMBLE, footprint.idle),
    "held": Row(Bed.ENSEMBLE, uncontended.held),
    "crowd": Row(Bed.ENSEMBLE, crowd.crowd),
    "sizing": Row(Bed.ENSEMBLE, fleet.sizing),
    "reconnect": Row(Bed.ENSEMBLE, fleet.reconnect),
    "queue": Row(Bed.ENSEMBLE, handover.long),
    "forward": Row(Bed.HOSTS, forward.forward),
    "image": Row(Bed.CLUSTER, footprint.image),
    "admission": Row(Bed.CLUSTER, admission.entrypoint),
    "deleted": Row(Bed.CLUSTER, failover.deleted),
    "operator": Row(Bed.CLUSTER, operator.steady),
    "locks": Row(Bed.CLUSTER, operator.locks),
    "cut-off": Row(Bed.BUNDLED, cut_off.cut_off),
    "killed": Row(Bed.BUNDLED, failover.killed),
    "service": Row(Bed.THREE_NODES, service.step_down),
    "service-deleted": Row(Bed.THREE_NODES, service.deleted),
    "node-death": Row(Bed.THREE_NODES, node_death.node_death),
}
