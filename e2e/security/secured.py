"""A server that is secured in one way, and the credentials that it accepts."""

import os
from collections.abc import Mapping
from pathlib import Path

from harness import Endpoint, Site, ZooKeeper, free_port
from security.authority import Authority

SCHEMES = ("tls", "mutual-tls", "digest", "sasl", "enforced-sasl")
PASSWORD = "c0rrect h\u00f6rse:battery"
SASL_PASSWORD = "correct-horse-battery"
JAAS = f'Server {{ org.apache.zookeeper.server.auth.DigestLoginModule required user_app="{SASL_PASSWORD}"; }};\n'


def write_credentials(folder: Path, files: Mapping[str, str]) -> Path:
    """Makes `folder` hold just these files, all at once, as the kubelet updates a mounted Secret."""
    version = folder.with_name(f"{folder.name}-{os.urandom(3).hex()}")
    version.mkdir()
    for name, text in files.items():
        (version / name).write_text(text)
    link = version.with_suffix(".link")
    link.symlink_to(version)
    return link.replace(folder)


class Secured(Site):
    """`zookeeper` is the port that clients use, and `server.port` is always plain."""

    def __init__(self, directory: Path, scheme: str) -> None:
        self.scheme = scheme
        self.server = ZooKeeper(directory / "server")
        self.server.directory.mkdir()
        super().__init__(Endpoint("127.0.0.1", free_port()) if "tls" in scheme else self.server)
        self.cleanup.callback(self.server.kill)
        self.files: dict[str, str] = {"digest": f"app:{PASSWORD}\n"}
        if "tls" in scheme:
            self.authority = Authority(directory / "authority")
            self.files = self.client_files(self.authority)
            self.serve_tls(self.authority)
        elif "sasl" in scheme:
            self.files = {"sasl-username": "app", "sasl-password": f"{SASL_PASSWORD}\n"}
            self._serve_sasl()
        self.credentials = self.folder(self.files)

    def folder(self, files: Mapping[str, str]) -> Path:
        return write_credentials(self.directory / f"credentials-{os.urandom(3).hex()}", files)

    def client_files(self, authority: Authority) -> dict[str, str]:
        certificate, key = authority.issue("app")
        identity = {"tls.crt": certificate, "tls.key": key} if self.scheme == "mutual-tls" else {}
        return {"ca.crt": authority.certificate, **identity}

    def serve_tls(self, authority: Authority, valid_for: str = "IP:127.0.0.1") -> None:
        """From the server's next start, it shows a certificate from `authority`, and trusts no other."""
        keys, trusted = self.server.directory / "keys.pem", self.server.directory / "trusted.pem"
        keys.write_text("".join(authority.issue("server", valid_for)))
        trusted.write_text(authority.certificate)
        self.server.config |= {
            "serverCnxnFactory": "org.apache.zookeeper.server.NettyServerCnxnFactory",
            "secureClientPortAddress": self.zookeeper.host,
            "secureClientPort": self.zookeeper.port,
            "ssl.keyStore.location": keys,
            "ssl.trustStore.location": trusted,
            "ssl.clientAuth": "need" if self.scheme == "mutual-tls" else "none",
        }

    def _serve_sasl(self) -> None:
        jaas = self.server.directory / "jaas.conf"
        jaas.write_text(JAAS)
        self.server.jvm.append(f"-Djava.security.auth.login.config={jaas}")
        self.server.config |= {
            "authProvider.1": "org.apache.zookeeper.server.auth.SASLAuthenticationProvider",
            # FIPS mode, the default, turns DIGEST-MD5 off.
            "fips-mode": "false",
            "sessionRequireClientSASLAuth": str(self.scheme == "enforced-sasl").lower(),
        }
