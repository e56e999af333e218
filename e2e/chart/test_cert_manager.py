"""The certificates that the chart asks of cert-manager, through their renewals.

OpenSSL issues them as their manifests say. kubectl judges them, with the same Go code as the API server.
"""

import itertools
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml

from chart.tools import CHART, helm, kubectl

HOST = "zklock.locks.svc"
USAGES = {"digital signature": "digitalSignature", "cert sign": "keyCertSign"}


class CertManager:
    def __init__(self, folder):
        self._folder = folder
        self._numbers = itertools.count()
        rendered = helm("template", "zklock", CHART, "--namespace=locks", "--set=webhook.certManager=true").stdout
        self._resources = {
            (each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(rendered) if each
        }
        # By their names: the files of tls.crt, tls.key and ca.crt.
        self.secrets = {}

        annotations = self._resources["MutatingWebhookConfiguration", "zklock"]["metadata"]["annotations"]
        injected = annotations["cert-manager.io/inject-ca-from"].removeprefix("locks/")
        self.trusted = self._resources["Certificate", injected]["spec"]["secretName"]
        volumes = self._resources["Deployment", "zklock"]["spec"]["template"]["spec"]["volumes"]
        (self.served,) = [each["secret"]["secretName"] for each in volumes if each["name"] == "webhook-cert-dir"]

    def issue(self, secret, **changes):
        certificates = [each["spec"] for (kind, _), each in self._resources.items() if kind == "Certificate"]
        (spec,) = [each | changes for each in certificates if each["secretName"] == secret]
        certificate = self._folder / f"{next(self._numbers)}.crt"
        key = certificate.with_suffix(".key")
        if secret in self.secrets and spec["privateKey"]["rotationPolicy"] == "Never":
            key = self.secrets[secret]["tls.key"]
        else:
            openssl("genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256", "-out", key)

        extensions = [
            f"basicConstraints=critical,CA:{'TRUE' if spec.get('isCA') else 'FALSE'}",
            *(f"subjectAltName=DNS:{name}" for name in spec.get("dnsNames", [])),
            "keyUsage=" + ",".join(USAGES[usage] for usage in spec["usages"] if usage != "server auth"),
            *(["extendedKeyUsage=serverAuth"] if "server auth" in spec["usages"] else []),
        ]
        flags = ["-key", key, "-out", certificate, "-subj", f"/CN={spec['commonName']}", "-config", "/dev/null"]
        authority = certificate
        if signer := self._resources["Issuer", spec["issuerRef"]["name"]]["spec"].get("ca"):
            files = self.secrets[signer["secretName"]]
            flags += ["-CA", files["tls.crt"], "-CAkey", files["tls.key"]]
            authority = files["ca.crt"]
        openssl("req", "-x509", *flags, *(word for each in extensions for word in ("-addext", each)))
        self.secrets[secret] = {"tls.crt": certificate, "tls.key": key, "ca.crt": authority}
        return self.secrets[secret]


def openssl(*arguments):
    subprocess.run(["openssl", *arguments], check=True, capture_output=True)


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(200)
        self.send_header("Content-Length", "0")
        self.end_headers()


def objection(trusted, served):
    """What Go says against a server with the Secret `served`, given the authority of the Secret `trusted`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(served["tls.crt"], served["tls.key"])
    with HTTPServer(("127.0.0.1", 0), Answer) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        flags = ["--kubeconfig=/dev/null", "--token=none", f"--server=https://127.0.0.1:{server.server_port}"]
        flags += [f"--tls-server-name={HOST}", f"--certificate-authority={trusted['ca.crt']}"]
        done = kubectl("get", "--raw=/", *flags, check=False)
        server.shutdown()
    return done.stderr if done.returncode else None


@pytest.fixture
def manager(tmp_path):
    return CertManager(tmp_path)


def test_whichever_of_the_api_server_and_the_operator_gets_a_renewal_first_the_certificate_is_trusted(manager):
    trusted, served = [], []
    for _ in "issued", "renewed":
        trusted.append(manager.issue(manager.trusted))
        served.append(manager.issue(manager.served))
    assert [objection(*pair) for pair in itertools.product(trusted, served)] == [None] * 4


def test_the_authority_that_0_1_1_asked_for_and_todays_vouch_for_all_that_either_signed(manager):
    """An upgrade or a rollback changes the authority's Certificate, so cert-manager issues it again."""
    assert manager.trusted == "zklock-cert-manager"
    trusted, served = [], []
    for changes in {"dnsNames": [HOST], "usages": [*USAGES, "server auth"]}, {}:
        trusted.append(manager.issue(manager.trusted, **changes))
        served.append(manager.issue(manager.served))
    assert [objection(*pair) for pair in itertools.product(trusted, served)] == [None] * 4


def test_the_authority_itself_is_no_certificate_for_the_webhook(manager):
    authority = manager.issue(manager.trusted)
    assert "x509" in objection(authority, authority)
