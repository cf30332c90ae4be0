"""The gateway: each caller counts for the team whose token it shows."""

import json
import re

import pytest

from tests.support.gateway import Gateway, gateway_file, key_of
from tests.support.llm import budget
from tests.support.llm_vendor import LlmVendor
from tests.support.services import Service, until

ROOMY = 'resources.requests = { capacity = 1e6, per = "1s" }'
POOLS = {"p": ROOMY, "spend": budget(100) + "\nteams.batch.max = { usd = 0.002 }"}
ROUTES = '{ "*" = ["p", "spend"] }'


@pytest.fixture
def vendor():
    with LlmVendor() as vendor:
        yield vendor


def calls_in(gateway):
    lines = [json.loads(line) for line in gateway.log.splitlines()]
    return [line for line in lines if line["message"] == "call"]


def test_a_token_is_its_teams_api_key_and_each_call_is_logged_without_secrets(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, POOLS, ROUTES)
    with Gateway(file, None, "--log-format", "json") as gateway:
        assert gateway.call("vendor").status == gateway.chat({"Authorization": None}).status == 401
        answer = gateway.call("search", max_tokens=50)
        assert answer.status == 200 and answer.headers["x-ldp-aimd-wait-ms"].isdecimal()
        other_header = {"Authorization": None, "x-api-key": "support-token"}
        assert gateway.chat(other_header, max_tokens=50, stream=True).status == 200
        refused = gateway.call("batch", max_tokens=5000)
        assert (refused.status, refused.headers["x-should-retry"]) == (429, "false")
        until(lambda: len(calls_in(gateway)) == 5)
        lines = calls_in(gateway)
        assert gateway.terminate() == 0
    assert [(line["team"], line["status"]) for line in lines] == [
        *[("", 401)] * 2,
        *[("search", 200), ("support", 200), ("batch", 429)],
    ]
    for line, served in zip(lines[2:4], vendor.calls, strict=True):
        assert (line["model"], line["pools"], served.key) == ("gpt-4o", "p,spend", "vendor-key")
        assert (line["input_tokens"], line["output_tokens"]) == (served.input, served.output)
        assert line["usd"] == pytest.approx(served.dollars)
    assert lines[2]["wait_ms"] == int(answer.headers["x-ldp-aimd-wait-ms"])
    assert not re.search("-token|vendor-key|sky", gateway.log) and "-token" not in str(vendor.requests)


def test_a_job_takes_permits_with_its_teams_token_and_cannot_settle_anothers(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, POOLS, ROUTES)
    with (
        Service("serve", file, "--fresh") as aggregator,
        Gateway(file, aggregator) as gateway,
    ):
        ask = {"pool": "spend", "amounts": {"usd": 60}, "timeout_seconds": 30}
        for path, body in ("/v1/acquire", ask), ("/v1/status", None), ("/v1/throttled", {}):
            assert gateway.ask(path, body).status == 401
        assert gateway.ask("/v1/acquire", ask, key_of("batch")).status == 429
        permit = json.loads(gateway.ask("/v1/acquire", ask, key_of("search")).data)["permit"]
        assert (
            gateway.ask("/v1/settle", {"permit": permit, "amounts": {"usd": 0}}, key_of("support")).status
            == 404
        )
        assert gateway.ask("/v1/acquire", ask, key_of("support")).status == 429
        gateway.ask("/v1/settle", {"permit": permit, "amounts": {"usd": 1}}, key_of("search"))
        until(lambda: gateway.ask("/v1/acquire", ask, key_of("support")).status == 200)
