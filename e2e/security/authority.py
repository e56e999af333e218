"""Throwaway certificates, and an authority to issue them."""

import subprocess
import time
from pathlib import Path

YEAR = 365 * 86400


def valid_for_a_year(start: int, host: str, directory: Path) -> tuple[str, str]:
    """A self-signed certificate and its key, as PEM. Only `openssl ca` can date one."""
    directory.mkdir()
    (directory / "index").touch()
    (directory / "config").write_text(
        "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nserial=serial\nnew_certs_dir=.\npolicy=any\n"
        f"[any]\ncommonName=supplied\n[names]\nsubjectAltName=DNS:{host}\n"
    )
    first, last = (time.strftime("%Y%m%d%H%M%SZ", time.gmtime(at)) for at in (start, start + YEAR))
    for command in (
        f"req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={host} -keyout key -out request",
        "ca -batch -config config -selfsign -keyfile key -in request -out certificate -notext -md sha256 -rand_serial"
        f" -extensions names -startdate {first} -enddate {last}",
    ):
        subprocess.run(["openssl", *command.split()], cwd=directory, check=True, capture_output=True)
    return (directory / "certificate").read_text(), (directory / "key").read_text()


class Authority:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True)
        self._directory = directory
        self.certificate, _ = self._make(directory.name)

    def issue(self, name: str, valid_for: str = "IP:127.0.0.1") -> tuple[str, str]:
        """A certificate and its key, as PEM. `valid_for` is its subject's alternative name."""
        own = self._directory / self._directory.name
        return self._make(
            name,
            *("-CA", f"{own}.crt", "-CAkey", f"{own}.key"),
            *("-addext", "basicConstraints=critical,CA:FALSE", "-addext", f"subjectAltName={valid_for}"),
        )

    def revocation_list(self, name: str) -> str:
        """As PEM. It revokes the certificate that was last issued under `name`."""
        own = self._directory / self._directory.name
        own.with_suffix(".index").write_text("")
        own.with_suffix(".number").write_text("01\n")
        config = own.with_suffix(".cnf")
        config.write_text(f"[ca]\ndefault_ca=own\n[own]\ndatabase={own}.index\ncrlnumber={own}.number\n")
        ca = ["openssl", "ca", "-config", str(config), "-cert", f"{own}.crt", "-keyfile", f"{own}.key", "-md", "sha256"]
        subprocess.run([*ca, "-revoke", str(self._directory / f"{name}.crt")], check=True, capture_output=True)
        return subprocess.run([*ca, "-gencrl", "-crldays", "1"], check=True, capture_output=True, text=True).stdout

    def _make(self, name: str, *options: str) -> tuple[str, str]:
        certificate, key = self._directory / f"{name}.crt", self._directory / f"{name}.key"
        request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        outputs = ["-out", str(certificate), "-keyout", str(key)]
        subprocess.run([*request, "-subj", f"/CN={name}", *outputs, *options], check=True, capture_output=True)
        return certificate.read_text(), key.read_text()
