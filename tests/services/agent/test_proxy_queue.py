"""Calls that pass several pools, or are out of the ordinary, hold nobody else up."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.support.llm import Proxy, aggregator
from tests.support.llm_vendor import LlmVendor
from tests.support.services import Service, until

pytestmark = pytest.mark.slow


def slots(count):
    return f"resources.calls = {{ capacity = {count}, in_flight = true }}\n"


def waiting(proxy, pool):
    return json.loads(proxy.get(f"/v1/status?pool={pool}")[1])["waiting_calls"]


def test_routes_that_name_two_pools_of_slots_in_opposite_orders_serve_every_call(tmp_path):
    models = '{ gpt-4o = ["p", "q"], gpt-4o-mini = ["q", "p"] }'
    with (
        ThreadPoolExecutor(40) as threads,
        LlmVendor(seconds=0.1) as vendor,
        aggregator(tmp_path, p=slots(4), q=slots(4)) as pools,
        Proxy(pools, vendor, models=models) as proxy,
    ):
        answers = threads.map(lambda model: proxy.chat(model=model), ["gpt-4o", "gpt-4o-mini"] * 20)
        assert [answer.status for answer in answers] == [200] * 40
    assert vendor.most_running == 4


def test_a_team_at_its_cap_in_one_pool_holds_no_slots_in_another(tmp_path):
    shared = slots(8) + "teams = { a = {}, b = {} }"
    capped = slots(100) + "teams = { a = { max = { calls = 1 } }, b = {} }"
    with ThreadPoolExecutor(17) as threads, ExitStack() as stack:
        vendor = stack.enter_context(LlmVendor())
        pools = stack.enter_context(aggregator(tmp_path, p=shared, q=capped))
        a, b = (
            stack.enter_context(Proxy(pools, vendor, models='{ "*" = ["p", "q"] }', name=team, top=top))
            for team, top in (("a", 'team = "a"'), ("b", 'team = "b"'))
        )
        vendor.may_end = False
        calls = [threads.submit(a.chat) for _ in range(10)]
        until(lambda: vendor.running == 1 and waiting(a, "p") == 9)
        calls += [threads.submit(b.chat) for _ in range(7)]
        until(lambda: vendor.running == 8, what="the other team has all the other slots")
        vendor.may_end = True
        assert [call.result().status for call in calls] == [200] * 17


def test_calls_that_wait_for_a_paused_pool_take_nothing_from_a_shared_one(tmp_path):
    pause, rate, burst, count = 6, 6, 2, 20
    own = 'resources.requests = { capacity = 1000, per = "1s", burst = 1000 }'
    shared = slots(4) + f'resources.requests = {{ capacity = {rate}, per = "1s", burst = {burst} }}'
    models = '{ gpt-4o = ["shared", "own"], gpt-4o-mini = ["shared"] }'
    with ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        vendor = stack.enter_context(LlmVendor())
        pools = stack.enter_context(aggregator(tmp_path, own=own, shared=shared))
        a, b = (stack.enter_context(Proxy(pools, vendor, models=models, name=name)) for name in "ab")
        assert a.chat().status == 200
        resumes_at = time.monotonic() + pause
        assert a.ask("/v1/throttled", {"pool": "own", "retry_after_seconds": pause}).status == 200
        calls = [threads.submit(a.chat) for _ in range(count)]
        until(lambda: waiting(a, "own") == count)
        assert b.chat(model="gpt-4o-mini").status == 200
        assert [call.model for call in vendor.calls] == ["gpt-4o", "gpt-4o-mini"]
        assert [call.result().status for call in calls] == [200] * count
    for number, call in enumerate(vendor.calls[2:], 1):
        assert call.arrived >= resumes_at + (number - burst) / rate


def test_a_call_whose_debt_would_outlast_its_timeout_is_refused_and_takes_nothing(tmp_path):
    tokens = 'resources.tokens = { capacity = 600000, per = "1m", burst = 100000 }'
    with (
        LlmVendor() as vendor,
        aggregator(tmp_path, p=tokens) as pools,
        Proxy(pools, vendor, "openai") as proxy,
    ):
        refused = proxy.chat(max_tokens=5_000_000)
        assert (refused.status, refused.headers["x-ldp-aimd-reason"]) == (429, "too_large")
        assert refused.headers["x-should-retry"] == "false" and "Retry-After" not in refused.headers
        assert b"5,000,000 of tokens, which is more than the burst of 100,000" in refused.data
        assert proxy.chat(max_tokens=100).status == 200
        assert pools.metrics()("ldp_aimd_paid_total") == 100
        assert proxy.metrics()("ldp_aimd_agent_calls_total", outcome="immediate") == 1


def test_a_new_pool_with_a_daily_rate_and_a_new_store_starts_full(tmp_path):
    (file := tmp_path / "pools.toml").write_text(
        '[pools.p]\nkind = "quota"\nresources.requests = { capacity = 10000, per = "1d" }'
    )
    with (
        ThreadPoolExecutor(50) as threads,
        LlmVendor() as vendor,
        Service("serve", file, "--store", tmp_path / "state.db") as pools,
        Proxy(pools, vendor, more='max_wait = "20s"') as proxy,
    ):
        assert list(threads.map(lambda _: proxy.chat().status, range(50))) == [200] * 50
