"""A throwaway certificate authority."""

import subprocess
from pathlib import Path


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

    def _make(self, name: str, *options: str) -> tuple[str, str]:
        certificate, key = self._directory / f"{name}.crt", self._directory / f"{name}.key"
        request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        outputs = ["-out", str(certificate), "-keyout", str(key)]
        subprocess.run([*request, "-subj", f"/CN={name}", *outputs, *options], check=True, capture_output=True)
        return certificate.read_text(), key.read_text()
