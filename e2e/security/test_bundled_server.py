"""A server with the chart's command and files: which TLS it serves clients with, and whom that lets in."""

import re
import socket
import ssl
import subprocess

import pytest

from chart.tools import CHART
from harness import Endpoint, Site, free_port
from harness.bundled import BundledServer
from harness.paths import jars
from harness.waiting import PATIENCE
from security.authority import Authority
from security.secured import write_credentials

JAVAS_OWN = "sun.security.ssl.SSLEngineImpl"
OPENSSL = "io.netty.handler.ssl.OpenSslEngine"


def output(*argv):
    return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


class Bundled(Site):
    """`zookeeper` is the port that takes TLS."""

    def __init__(self, directory, stage="required", **options):
        self.authority = Authority(directory / "authority")
        keys, trusted = directory / "keys.pem", directory / "trusted.pem"
        keys.write_text("".join(self.authority.issue("server")))
        trusted.write_text(self.authority.certificate)
        self.server = BundledServer(directory / "server", keys, trusted, stage=stage, **options)
        super().__init__(Endpoint(self.server.host, free_port()) if stage == "required" else self.server)
        if stage == "required":
            self.server.config |= {"secureClientPortAddress": self.server.host, "secureClientPort": self.zookeeper.port}
        self.cleanup.callback(self.server.kill)

    def engines_that_serve_a_holder(self):
        """A connection's engine is on the server's heap for as long as it is open."""
        self.server.start()
        certificate, key = self.authority.issue("app")
        files = {"ca.crt": self.authority.certificate, "tls.crt": certificate, "tls.key": key}
        credentials = write_credentials(self.directory / "credentials", files)
        self.define(session_timeout="6s", credentials=credentials)
        self.sidecar("a", lock="job", credentials=credentials).wait_held()
        return set(output("jcmd", str(self.server.process.pid), "GC.class_histogram").split()) & {JAVAS_OWN, OPENSSL}

    def answers(self, issuer):
        """Whether the server answers a client with a certificate from `issuer`, or with none."""
        context = ssl.create_default_context(cadata=self.authority.certificate)
        if issuer:
            (self.directory / "client.pem").write_text("".join(issuer.issue("client")))
            context.load_cert_chain(self.directory / "client.pem")
        plain = socket.create_connection((self.zookeeper.host, self.zookeeper.port), timeout=PATIENCE)
        try:
            with context.wrap_socket(plain, server_hostname=self.zookeeper.host) as connection:
                connection.sendall(b"srvr")
                return bool(connection.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False


@pytest.mark.parametrize("stage", ["accepting", "required"])
def test_openssl_serves_the_clients_and_only_those_of_the_authority(tmp_path, stage):
    with Bundled(tmp_path, stage) as site:
        assert site.engines_that_serve_a_holder() == {OPENSSL}
        issuers = site.authority, Authority(tmp_path / "other"), None
        assert [site.answers(issuer) for issuer in issuers] == [True, False, False]


def test_javas_own_tls_serves_in_an_image_that_cannot_load_openssl(tmp_path):
    with Bundled(tmp_path) as site:
        for jar in (site.server.directory / "lib").glob("netty-tcnative-boringssl-*"):
            jar.unlink()
        assert site.engines_that_serve_a_holder() == {JAVAS_OWN}
        assert "OpenSSL failed" in site.server.process.output()


@pytest.mark.slow
@pytest.mark.parametrize("version", ["3.8.1", "3.9.4"])
def test_an_older_zookeeper_serves_although_it_has_no_openssl_or_one_that_fails_a_handshake(tmp_path, version):
    with Bundled(tmp_path, version=version) as site:
        assert JAVAS_OWN in site.engines_that_serve_a_holder()


def test_a_provider_that_the_config_names_is_used(tmp_path):
    with Bundled(tmp_path, settings=[r"zookeeper.bundled.config.ssl\.sslProvider=JDK"]) as site:
        assert site.engines_that_serve_a_holder() == {JAVAS_OWN}
        assert "Clients' handshakes use" not in site.server.process.output()


def test_the_launcher_in_the_chart_was_compiled_from_its_source(tmp_path):
    def code(folder):
        # Compilers differ in how they number the constants.
        return re.sub(r"#\d+", "", output("javap", "-c", "-p", "-constants", folder / "Launcher.class")).split()

    options = "--release", "11", "-g:none", "-proc:none", "-classpath", jars("zookeeper") / "*"
    output("javac", *options, "-d", tmp_path, CHART / "files/Launcher.java")
    assert code(CHART / "files") == code(tmp_path), "compile it again, as Launcher.java says"
