"""Through every API, a refusal names the limit that the call met, and truly says when to come back."""

import json
import time
from contextlib import contextmanager

import pytest

from ldp_aimd import AgentClient
from tests.support.llm import Proxy, aggregator
from tests.support.llm_vendor import LlmVendor

pytestmark = pytest.mark.slow

SECONDS = 900  # in which the pool gains one request
LIMITS = (
    'resources.tokens = { capacity = 1e6, per = "1s", burst = 1e6 }\n'
    'resources.requests = { capacity = 4, per = "1h", burst = 4 }'
)
CALL = {"tokens": 10, "requests": 1}


@contextmanager
def used_up(folder):
    """Yield an agent service whose pool has no requests left, and a check of a time to come back."""
    with (
        LlmVendor() as vendor,
        aggregator(folder, p=LIMITS) as pools,
        Proxy(pools, vendor, more='max_wait = "100ms"') as service,
    ):
        began = time.monotonic()
        assert service.ask("/v1/acquire", {"amounts": {"requests": 4}}).status == 200
        yield service, lambda seconds: SECONDS - (time.monotonic() - began) <= seconds <= SECONDS


def test_every_api_names_the_limit_and_the_time(tmp_path):
    with used_up(tmp_path) as (service, is_true), AgentClient(service.address) as client:
        for timeout in 0, 0.1:
            answer = service.ask("/v1/acquire", {"amounts": CALL, "timeout_seconds": timeout})
            body, seconds = json.loads(answer.data), int(answer.headers["Retry-After"])
            assert (answer.status, body["reason"]) == (429, "pool_full")
            assert "requests in pool p" in body["error"] and is_true(seconds), seconds
            assert f'"requests";r=0;t={seconds}' in answer.headers["RateLimit"]

            with pytest.raises(TimeoutError, match="requests in pool p") as refusal:
                client.acquire(CALL, timeout=timeout)
            assert refusal.value.reason == "pool_full" and is_true(refusal.value.retry_after)

        answer = service.chat()
        assert (answer.status, answer.headers["x-ldp-aimd-reason"]) == (429, "pool_full")
        assert b"requests in pool p" in answer.data and is_true(int(answer.headers["Retry-After"]))

        answer = service.ask("/v1/acquire", {"amounts": {"requests": 40}, "timeout_seconds": 60})
        assert json.loads(answer.data)["reason"] == "too_large" and "Retry-After" not in answer.headers
        with pytest.raises(TimeoutError, match="more than the burst of 4") as refusal:
            client.acquire({"requests": 40}, timeout=60)
        assert (refusal.value.reason, refusal.value.retry_after) == ("too_large", 0)
