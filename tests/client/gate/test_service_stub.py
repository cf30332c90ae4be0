"""A client of the agent service, over a connection that breaks."""

import pytest

from ldp_aimd import AgentClient
from tests.support import llm
from tests.support.proxy import Proxy
from tests.support.services import free_address, until


@pytest.mark.slow
def test_a_settlement_outlasts_a_short_break_in_the_connection(tmp_path):
    with (
        llm.aggregator(tmp_path, p="resources.calls = { capacity = 1, in_flight = true }") as serving,
        llm.Proxy(serving, f"http://{free_address()}") as service,
        Proxy(service.address) as way,
        AgentClient(way.address) as client,
    ):
        permit = client.acquire({"calls": 1}, timeout=60)
        way.point_at(free_address())
        way.drop_connections()
        until(lambda: "does not answer" in why_not(client))
        permit.settle({})
        why_not(client)
        way.point_at(service.address)
        client.acquire({"calls": 1}, timeout=60)


def why_not(client):
    with pytest.raises(TimeoutError) as caught:
        client.acquire({"calls": 1}, timeout=0)
    return str(caught.value)
