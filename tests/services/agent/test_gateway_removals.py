"""What becomes of a gateway's calls when an edit takes away their resource, pool, team or token."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.support.gateway import Gateway, gateway_file
from tests.support.llm import budget
from tests.support.llm_vendor import LlmVendor
from tests.support.services import Service, cli, until

pytestmark = pytest.mark.slow

REQUESTS = 'resources.requests = { capacity = 1e6, per = "1s" }\n'
POOLS = {"slots": REQUESTS + "resources.calls = { capacity = 1, in_flight = true }", "spend": budget(100)}
EDITS = {
    "a resource": lambda text: text.replace(REQUESTS, ""),
    "a pool": lambda text: text.replace("slots", "places"),
    "a team": lambda text: text.replace("search = {", "finder = {"),
}


@pytest.fixture
def vendor():
    with LlmVendor() as vendor:
        yield vendor


@pytest.mark.parametrize("replica", [False, True])
@pytest.mark.parametrize("removed", EDITS)
def test_a_running_call_is_billed_once_and_a_waiting_one_is_told_at_once(tmp_path, vendor, removed, replica):
    def bill():
        address = (serving or gateway).address
        lines = json.loads(cli("usage", "--aggregator", address, "--token-file", operator, "--json").stdout)
        return {(line["team"], line.get("kind")): line["amount"] for line in lines}

    (operator := tmp_path / "operator.token").write_text("operator")
    top = 'operator_token_file = "operator.token"'
    file = gateway_file(
        tmp_path, vendor, POOLS, '{ "*" = ["slots", "spend"] }', top=top, more='max_wait = "5m"'
    )
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(2))
        serving = stack.enter_context(Service("serve", file, "--fresh")) if replica else None
        gateway, vendor.may_end = stack.enter_context(Gateway(file, serving)), False
        running = threads.submit(gateway.call, "search", max_tokens=5000)
        until(lambda: vendor.running)
        waiting = threads.submit(gateway.call, "search", max_tokens=5000)
        until(lambda: waits(gateway.get("/metrics")[1]))
        file.write_text(EDITS[removed](file.read_text()))
        assert waiting.result(60).status == 429 and waiting.result().headers["Retry-After"] == "1"
        if serving:
            until(lambda: "reloaded" in serving.log)
        vendor.may_end = True
        assert running.result(60).status == 200
        until(lambda: bill() == pytest.approx({("search", None): vendor.calls[0].dollars}), pause=0.5)
        assert gateway.call("support").status == 200


def waits(metrics):
    lines = (line for line in metrics.splitlines() if line.startswith("ldp_aimd_agent_waiting_calls"))
    return any(float(line.split()[-1]) for line in lines)


@pytest.mark.parametrize("left", [None, "# revoked\n", "search-token until 2020-01-01T00:00Z\n"])
def test_a_team_whose_file_has_no_token_left_is_locked_out(tmp_path, vendor, left):
    with Gateway(gateway_file(tmp_path, vendor, {"p": REQUESTS})) as gateway:
        token = tmp_path / "search.token"
        token.unlink() if left is None else token.write_text(left)
        until(lambda: gateway.call("search").status == 401, pause=0.2)
        assert gateway.call("batch").status == 200
        token.write_text("search-token")
        assert gateway.call("search").status == 200


def test_a_budget_that_never_resets_names_no_time_to_come_back(tmp_path, vendor):
    pools = {"p": 'resources.usd = { capacity = 0.001, resets = "never" }'}
    with Gateway(gateway_file(tmp_path, vendor, pools)) as gateway:
        answer = gateway.call("search", max_tokens=5000)
    assert answer.status == 429 and "Retry-After" not in answer.headers
