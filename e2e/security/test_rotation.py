"""Certificates are replaced under a running sidecar."""

import pytest

from harness import wait_until
from harness.checks import line_up
from security.authority import Authority
from security.secured import write_credentials


@pytest.mark.parametrize("scheme", ["mutual-tls"])
def test_a_holder_keeps_its_token_while_both_sides_move_to_a_new_authority(secured, tmp_path):
    secured.define(session_timeout="20s", credentials=secured.credentials)
    (holder,) = line_up(secured, "a", credentials=secured.credentials)
    token = holder.wait_held()

    successor = Authority(tmp_path / "successor")
    write_credentials(secured.credentials, secured.client_files(successor))
    secured.serve_tls(successor)
    before = holder.status("1h")["validUntilBootMs"]
    secured.server.kill()
    secured.server.start()

    wait_until(lambda: holder.get(holder.route("/queue")).status == 200)
    wait_until(lambda: holder.status("1h")["validUntilBootMs"] > before)
    assert holder.wait_held() == token
