"""The webhook's certificate heals when its dates are wrong."""

import base64
import json
import time

import pytest

from kubernetes import manifests
from kubernetes.dry_run import dry_run
from security.authority import YEAR, valid_for_a_year


@pytest.mark.parametrize("years", [pytest.param(-2, id="expired"), pytest.param(2, id="not yet valid")])
def test_pods_are_admitted_after_a_start_on_a_certificate_that_is(ns, system, operator, tmp_path, years):
    issued = int(time.time()) + years * YEAR
    certificate, key = valid_for_a_year(issued, "zklock.zklock.svc", tmp_path / "dated")
    files = {"rotated": str(issued)}
    for name in "tls", "next":
        files |= {f"{name}.crt": certificate, f"{name}.key": key, f"{name}.expires": str(issued + YEAR)}

    with operator.stopped():
        system.kubectl("patch", "secret", "zklock-tls", "--patch", json.dumps({"stringData": files}))

    assert dry_run(ns, manifests.template()).pod
    stored = system.get("secrets", "zklock-tls")["data"]
    assert round((int(base64.b64decode(stored["next.expires"])) - time.time()) / 86400) == 365
