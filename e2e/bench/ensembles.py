"""Three ZooKeeper servers and three etcd members, each with fsync and with mutual TLS on every link.

Both give their servers in the same order, the followers and then the leader. Every subject deals its clients out over
them in that order, so that all have the same spread.
"""

import contextlib
import http.client
import os
import socket
import ssl
from pathlib import Path

from bench.network import Loopback
from harness import Endpoint, Process, wait_until
from harness.bundled import BundledServer
from harness.zookeeper import start_quorum
from security.authority import Authority

MEMBERS = (1, 2, 3)
# Clients dial a name, as they do in a cluster. That costs a sidecar more than an address does.
NAME = "localhost"
# Sweeping away the empty directories of one row would add writes to the next.
NO_SWEEP = "-Dznode.container.checkIntervalMs=86400000"


def issue_credentials(directory: Path) -> tuple[Path, Path]:
    """The servers' folder and the clients', each with the files that `zklock serve --credentials` reads."""
    authority = Authority(directory / "authority")
    for name in ("server", "client"):
        certificate, key = authority.issue(name, f"DNS:{NAME},IP:127.0.0.1")
        files = {"ca.crt": authority.certificate, "tls.crt": certificate, "tls.key": key}
        # Java goes by a file's ending, and wants the certificate and its key together.
        files |= {"ca.pem": authority.certificate, "both.pem": certificate + key}
        (directory / name).mkdir()
        for file, text in files.items():
            (directory / name / file).write_text(text)
    return directory / "server", directory / "client"


class Server(BundledServer):
    """Subjects use `secure`. The plain port is for the benchmark itself, which must be inside the network to ask it."""

    def __init__(self, directory: Path, network: Loopback, credentials: Path, myid: int) -> None:
        self._credentials = credentials
        self.secure = Endpoint(NAME, 2280 + myid)
        super().__init__(
            directory / f"zookeeper-{myid}",
            credentials / "both.pem",
            credentials / "ca.pem",
            port=2180 + myid,
            config={"secureClientPort": self.secure.port, "4lw.commands.whitelist": "*"},
            jvm=[NO_SWEEP],
            prefix=network.prefix,
            members=[f"127.0.0.1:{2880 + member}:{3880 + member}" for member in MEMBERS],
            myid=myid,
        )

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    def secure_connections(self) -> str:
        """The answer to `cons`, which lists only the connections of the port that it is asked on."""
        context = ssl.create_default_context(cafile=self._credentials / "ca.crt")
        context.load_cert_chain(self._credentials / "both.pem")
        plain = socket.create_connection((self.secure.host, self.secure.port), timeout=30)
        with context.wrap_socket(plain, server_hostname=NAME) as connection:
            connection.sendall(b"cons")
            return b"".join(iter(lambda: connection.recv(65536), b"")).decode()


class Ensemble:
    def __init__(self, directory: Path, network: Loopback, credentials: Path) -> None:
        self._network = network
        self.servers = [Server(directory, network, credentials, myid) for myid in MEMBERS]

    def start(self) -> None:
        """Starts the servers that are not running, and puts all three in order once they serve."""
        with self._network.entered():
            start_quorum(self.servers)
            self.servers.sort(key=lambda server: server.mode() == "leader")

    @property
    def leader(self) -> Server:
        return self.servers[-1]

    @property
    def targets(self) -> list[str]:
        return [server.secure.address for server in self.servers]

    @property
    def pids(self) -> list[int]:
        return [server.pid for server in self.servers]

    def total(self, *counters: str) -> int:
        """The sum of these figures of `mntr`, over the three servers."""
        reports = [dict(line.split("\t") for line in server.command("mntr").splitlines()) for server in self.servers]
        return sum(int(report[name]) for report in reports for name in counters)

    def last_zxid(self) -> int:
        """It goes up by one with each transaction that the quorum commits."""
        return int(self.leader.last_zxid(), 16)


class Etcd:
    """With etcd's default settings. It runs from when it is made until `cleanup` ends."""

    def __init__(
        self, directory: Path, logs: Path, network: Loopback, credentials: Path, cleanup: contextlib.ExitStack
    ) -> None:
        peers = {member: f"https://127.0.0.1:{2380 + member}" for member in MEMBERS}
        self._processes: dict[int, Process] = {}
        for member in MEMBERS:
            clients = f"https://127.0.0.1:{2370 + member}"
            argv = [
                *(os.environ["BENCH_ETCD"], f"--name={member}", f"--data-dir={directory / str(member)}"),
                *(f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}"),
                *(f"--listen-peer-urls={peers[member]}", f"--initial-advertise-peer-urls={peers[member]}"),
                "--initial-cluster=" + ",".join(f"{name}={url}" for name, url in peers.items()),
                f"--listen-metrics-urls=http://127.0.0.1:{2190 + member}",
                *("--logger=zap", "--log-level=error"),
            ]
            for side in ("--", "--peer-"):
                argv += [f"{side}cert-file={credentials}/tls.crt", f"{side}key-file={credentials}/tls.key"]
                argv += [f"{side}trusted-ca-file={credentials}/ca.crt", f"{side}client-cert-auth"]
            process = Process([*network.prefix, *argv], logs / f"etcd-{member}.log")
            self._processes[member] = cleanup.enter_context(process)
        leader = wait_until(lambda: next(filter(self._leads, MEMBERS), None), "etcd to elect a leader", 60, 0.2)
        self.targets = [f"{NAME}:{2370 + member}" for member in sorted(MEMBERS, key=lambda member: member == leader)]
        self.pids = [process.pid for process in self._processes.values()]

    def _leads(self, member: int) -> bool:
        self._processes[member].require_running()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", 2190 + member, timeout=5)) as connection:
            try:
                connection.request("GET", "/metrics")
                return b"\netcd_server_is_leader 1\n" in connection.getresponse().read()
            except OSError:
                return False
