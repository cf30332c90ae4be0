"""An agent service that goes on without an aggregator is ready, unless the aggregator has refused it."""

import pytest

from tests.support.services import Service, until

POOLS = """
[pools.p]
kind = "quota"
resources.tokens = { capacity = 600, per = "1m" }
teams.a = {}
[identities.a]
token_file = "aggregator.token"
pools = ["p"]
"""


@pytest.mark.slow
def test_an_agent_that_holds_is_unready_while_its_token_is_refused(tmp_path):
    (pools := tmp_path / "pools.toml").write_text(POOLS)
    (file := tmp_path / "a.toml").write_text(
        'team = "a"\npool = "p"\non_expiry = "hold"\ntoken_file = "agent.token"'
    )
    for owner in "aggregator", "agent":
        (tmp_path / f"{owner}.token").write_text("first" * 8)
    with (
        Service("serve", pools, "--fresh") as serving,
        Service("agent", file, "--aggregator", serving.address, "--keep-trying") as agent,
    ):
        until(lambda: agent.get("/readyz")[0] == 200)
        serving.kill()
        (tmp_path / "aggregator.token").write_text("second" * 8)
        assert agent.get("/readyz")[0] == 200
        serving.start()
        until(lambda: "refused" in agent.get("/readyz")[1])
        assert agent.get("/readyz")[0] == 503
        (tmp_path / "agent.token").write_text("second" * 8)
        until(lambda: agent.get("/readyz")[0] == 200)
