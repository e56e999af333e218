"""A wrapped holder that vanishes, timed from the fault and from the end of its last promise."""

import time

from bench.groups import Group
from harness import boot_time

COMMAND = "to the next command"
PROMISE = "from the last promise to the next command"


class Vanishing:
    """Made before the fault. Its stream is promised what the wrapper is, which is the whole lease."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self.holder = group.wait_grant()
        self.sidecar = group.stage.ns.socket(self.holder.pod)
        self._promises = self.sidecar.stream(f"/v1/locks/{group.name}/watch")
        self._token = self._promises.next(held=True)["token"]

    def times(self, fault: float) -> dict[str, float]:
        """Waits for the next command. `fault` is on the clock of `time.time`."""
        started = self._group.wait_grant(self.holder.at).at
        self._promises.close()
        promises = [each for each in self._promises.events if each["held"] and each["token"] == self._token]
        ended = max(each["validUntilBootMs"] for each in promises) / 1000 + time.time() - boot_time()
        assert fault < ended, f"{self.holder.pod} had lost its lock before the fault"
        assert ended < started, f"the next command started {ended - started:.3f} s inside {self.holder.pod}'s promise"
        return {COMMAND: started - fault, PROMISE: started - ended}
