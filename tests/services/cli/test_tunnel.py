"""An operator's commands through a tunnel, whose address is not the name in the certificate."""

import pytest

from tests.support.certificates import Authority
from tests.support.services import Service, cli

POOLS = """operator_token_file = "operator.token"
tls = { cert = "tls.crt", key = "tls.key" }
pools.spend = { kind = "quota", resources.usd = { capacity = 9, resets = "month" } }
"""


@pytest.mark.slow
def test_the_bill_is_read_under_the_name_in_the_certificate(tmp_path):
    (authority := Authority(tmp_path, "ours")).issue("tls", "ldp-aimd-aggregator")
    (token := tmp_path / "operator.token").write_text("the-operators-secret")
    (file := tmp_path / "pools.toml").write_text(POOLS)
    with Service("serve", file) as service:
        usage = "usage", "--aggregator", service.address, "--token-file", token, "--tls-ca", authority.file
        assert cli(*usage).returncode != 0
        result = cli(*usage, "--tls-name", "ldp-aimd-aggregator")
        assert result.returncode == 0, result.stderr
