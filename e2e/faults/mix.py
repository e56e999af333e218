"""Faults that a seed chooses and overlaps. The seed fixes which and when, and the machine's timing does the rest."""

import contextlib
import random
import signal
import time
from collections.abc import Callable

from faults.contest import ROLES, Contender, Contest, Mode
from faults.counter import Counter
from faults.ensemble import machines
from faults.lab import TIMEOUT, Lab
from faults.lossy_proxy import Loss, LossyProxy


class Mix:
    """The `last` contender of each mode reaches ZooKeeper through lossy proxies, and `next` asks for a grace."""

    def __init__(self, lab: Lab, seed: int) -> None:
        self.lab = lab
        self.random = random.Random(seed)
        self.proxies: list[LossyProxy] = []
        self.data_lost = False
        with lab.hosts["last"].entered():
            for server in lab.ensemble.servers:
                self.proxies.append(LossyProxy((server.host, server.port)))
                lab.cleanup.callback(self.proxies[-1].close)
        proxied = ",".join(proxy.address for proxy in self.proxies)
        lab.line_up(servers=lambda _, role: proxied if role == "last" else None, graces={"next": f"{2 * TIMEOUT}s"})

    def count(self, mode: Mode, token_of: Callable[[Contender], int | None] = Contender.token) -> Counter:
        """Sets the contenders of one lock to work on a counter."""
        (contest,) = [each for each in self.lab.contests if each.mode == mode]
        counter = Counter(contest, token_of)
        self.lab.cleanup.callback(counter.stop)
        return counter

    def storm(self) -> None:
        """A few faults on top of each other, while holders come and go. Then all heals, and must recover."""
        faults = {
            self.isolate_a_server: 4,
            self.cut_one_link_between_servers: 2,
            self.drop_a_host_s_traffic: 4,
            self.freeze_sidecars: 3,
            self.freeze_the_holders: 3,
            self.restart_sidecars: 3,
            self.lose_an_answer: 3,
            self.kill_a_server: 3,
            self.kill_the_ensemble: 1,
            self.lose_the_data: 1,
        }
        for fault in self.random.choices(list(faults), list(faults.values()), k=self.random.randint(2, 4)):
            pause = self.random.uniform(0, 1.5 * TIMEOUT)
            print(f"{fault.__name__}, then {pause:.1f} s")
            fault()
            if self.random.random() < 0.5:
                self.step_down()
            time.sleep(pause)

        for contender in self.contenders(*ROLES):
            contender.sidecar.process.signal(signal.SIGCONT)
        healed = self.lab.heal()
        if self.data_lost:
            self.lab.each(Contest.new_era)
            self.lab.define_all()
            self.data_lost = False
        self.lab.expect_recovery(healed)

    def contenders(self, *roles: str) -> list[Contender]:
        return [each for contest in self.lab.contests for role, each in contest.contenders.items() if role in roles]

    def takeovers(self) -> int:
        """From the logs, which outlast a sidecar's restart."""
        return sum(each.sidecar.process.output().count("took over") for each in self.contenders(*ROLES))

    def step_down(self) -> None:
        for contender in self.contenders(*ROLES):
            if contender.token() and contender.recorder.key:
                contender.step_down()
            elif contender.token():
                # The sidecar may be frozen.
                with contextlib.suppress(OSError):
                    contender.sidecar.request("POST", contender.sidecar.route("/step-down"), timeout=0.1)

    def isolate_a_server(self) -> None:
        server = self.random.choice(self.lab.ensemble.servers)
        self.lab.network.cut([server.machine], machines(self.lab.ensemble.other_than(server)))

    def cut_one_link_between_servers(self) -> None:
        sender, receiver = self.random.sample(machines(self.lab.ensemble.servers), 2)
        self.lab.network.drop([sender], [receiver])

    def drop_a_host_s_traffic(self) -> None:
        host = [self.lab.hosts[self.random.choice(ROLES)]]
        servers = self.random.sample(machines(self.lab.ensemble.servers), self.random.randint(2, 3))
        self.lab.network.drop(*self.random.choice([(host, servers), (servers, host)]))

    def freeze_sidecars(self) -> None:
        for contender in self.contenders(self.random.choice(ROLES)):
            contender.sidecar.process.signal(signal.SIGSTOP)

    def freeze_the_holders(self) -> None:
        """Whatever their roles, since a fault that picks a role mostly strikes waiters, and leads to no takeover."""
        for contender in self.contenders(*ROLES):
            if contender.token():
                contender.sidecar.process.signal(signal.SIGSTOP)

    def restart_sidecars(self) -> None:
        for contender in self.contenders(self.random.choice(ROLES)):
            contender.sidecar.process.kill()
            contender.sidecar.start()

    def lose_an_answer(self) -> None:
        choose = self.random.choice
        for proxy in self.proxies:
            proxy.arm(Loss(choose(["create", "delete"]), choose(["request", "reply"]), choose([False, True])))
        self.step_down()

    def kill_a_server(self) -> None:
        self.random.choice(self.lab.ensemble.servers).kill()

    def kill_the_ensemble(self) -> None:
        self.lab.ensemble.kill()

    def lose_the_data(self) -> None:
        self.lab.ensemble.wipe()
        self.data_lost = True
