"""What the proxy charges, beside the mock vendor's own count and bill."""

import json
import random

import anthropic
import openai
import pytest
from pytest import approx

from tests.support.llm import HELLO, ROOMY, Proxy, aggregator, buckets
from tests.support.llm_vendor import NO_CREDIT, LlmVendor, prose
from tests.support.services import until

pytestmark = pytest.mark.slow

SPLIT = buckets(input_tokens=1e9, output_tokens=1e9, usd=1e6)
ROUTES = '{ "*" = ["spend"], "gpt-4o*" = ["p", "spend"], "gpt-4o-mini*" = ["mini", "spend"] }'


@pytest.fixture
def serving(tmp_path):
    with aggregator(tmp_path, p=ROOMY, mini=ROOMY, spend=ROOMY, split=SPLIT) as service:
        yield service


def settled(proxy):
    until(lambda: proxy.metrics()("ldp_aimd_proxy_running_calls") == 0)


@pytest.mark.parametrize("rule", ["openai", "azure", "usage"])
def test_tokens_are_charged_by_the_vendors_rule(serving, rule):
    with LlmVendor(rule, lambda: 300) as vendor, Proxy(serving, vendor, rule) as proxy:
        for prompt, limit in (100, 4096), (900, 400), (100, 4096):
            messages = [{"role": "user", "content": prose(prompt)}]
            assert proxy.chat(messages=messages, max_tokens=limit, stream=limit == 400).status == 200
        settled(proxy)
        assert proxy.used("tokens") == approx(sum(call.counted["tokens"] for call in vendor.calls), abs=2)


def one_openai_call(client, messages, ending):
    if ending == "whole":
        return client.chat.completions.create(model="gpt-4o", messages=messages, max_tokens=16000)
    with client.chat.completions.create(
        model="gpt-4o", messages=messages, max_tokens=16000, stream=True
    ) as chunks:
        for count, chunk in enumerate(chunks):
            if (ending == "at the finish" and chunk.choices[0].finish_reason) or (
                ending == "early" and count > 20
            ):
                break


def one_anthropic_call(client, messages, ending):
    system = [{"type": "text", "text": messages[0]["content"], "cache_control": {"type": "ephemeral"}}]
    request = {"model": "claude-haiku-4-5", "system": system, "messages": messages[1:], "max_tokens": 16000}
    if ending == "whole":
        return client.messages.create(**request)
    with client.messages.stream(**request) as events:
        for count, event in enumerate(events):
            if (ending == "at the finish" and event.type == "message_delta") or (
                ending == "early" and count > 12
            ):
                break


@pytest.mark.parametrize("rule", ["openai", "anthropic"])
def test_with_broken_streams_and_cached_prompts_the_record_is_within_1_percent_of_the_bill(serving, rule):
    rng = random.Random(1)
    with (
        LlmVendor(rule, lambda: rng.randint(100, 500), seconds=0.3) as vendor,
        Proxy(serving, vendor, rule, '{ "*" = ["split"] }') as proxy,
    ):
        if rule == "openai":
            client, call = openai.OpenAI(base_url=f"{proxy.url}/v1", api_key="key"), one_openai_call
        else:
            client, call = (
                anthropic.Anthropic(base_url=proxy.url, api_key="key", timeout=60),
                one_anthropic_call,
            )
        for number in range(32):
            messages = [{"role": "system", "content": prose(3000, number % 3)}]
            messages.append({"role": "user", "content": prose(rng.randint(20, 400), number)})
            call(client, messages, ["whole", "to the end", "at the finish", "early"][number % 4])
        settled(proxy)
        until(lambda: not vendor.running)
        assert sum(call.cache_read for call in vendor.calls) > 80_000
        assert min(call.output for call in vendor.calls) < 100
        given = sum(call.input - call.cache_read * (rule == "anthropic") for call in vendor.calls)
        billed = [
            given,
            sum(call.output for call in vendor.calls),
            sum(call.dollars for call in vendor.calls),
        ]
        recorded = [proxy.used(resource, "split") for resource in ("input_tokens", "output_tokens", "usd")]
        print(
            rule, "input, output, usd:", [f"{a / b - 1:+.2%}" for a, b in zip(recorded, billed, strict=True)]
        )
        assert recorded == approx(billed, rel=0.01)
        assert proxy.metrics()("ldp_aimd_proxy_usd_total") == approx(recorded[2])


def test_a_call_is_charged_to_the_pools_of_its_model(serving):
    with LlmVendor() as vendor, Proxy(serving, vendor, "usage", ROUTES) as proxy:
        for model in "gpt-4o", "gpt-4o-mini", "gpt-4o-mini", "claude-haiku-4-5":
            proxy.chat(model=model)
        # Azure names the model in the path.
        proxy.ask("/proxy/v/openai/deployments/gpt-4o-mini/chat/completions", {"messages": HELLO})
        settled(proxy)
        assert [proxy.used("requests", pool) for pool in ("p", "mini", "spend")] == [1, 3, 5]
        assert proxy.used("usd", "spend") == approx(sum(call.dollars for call in vendor.calls))


def test_a_model_without_a_pool_is_refused_with_the_cause(serving):
    with LlmVendor() as vendor, Proxy(serving, vendor, "usage", '{ "gpt-4o" = ["p"] }') as proxy:
        answer = proxy.chat(model="o3")
    assert answer.status == 400 and "o3" in json.loads(answer.data)["error"]["message"] and not vendor.calls


def test_the_file_prices_a_model_that_is_not_listed_and_an_unpriced_one_is_refused(serving):
    prices = 'prices."ours-*" = { input = 100, output = 200, request = 0.5 }'
    with LlmVendor() as vendor, Proxy(serving, vendor, more=prices) as proxy:
        proxy.chat(model="ours-7b")
        refused = proxy.chat(model="theirs")
        settled(proxy)
        assert proxy.used("usd") == approx(0.5 + vendor.calls[0].input / 1e4 + 50 / 5000)
        assert refused.status == 400 and b"has no known price" in refused.data and len(vendor.calls) == 1


def test_a_limit_that_calls_could_not_be_charged_refuses_them(tmp_path):
    pool = buckets(tokens=1e6, monthly_tokens=1e6)
    with aggregator(tmp_path, p=pool) as serving, LlmVendor() as vendor, Proxy(serving, vendor) as proxy:
        answer = proxy.chat()
        assert answer.status == 400 and b"cannot be counted in" in answer.data


def test_a_call_holds_a_slot_of_any_name(tmp_path):
    pool = "resources.gpus = { capacity = 1, in_flight = true }"
    with aggregator(tmp_path, p=pool) as serving, LlmVendor() as vendor, Proxy(serving, vendor) as proxy:
        assert [proxy.chat().status for _ in range(2)] == [200, 200]
        assert proxy.used("gpus") == 2


def test_only_a_429_about_the_rate_slows_a_pool_and_only_that_models(serving):
    def throttles():
        metrics = serving.metrics()
        return [metrics("ldp_aimd_throttles_total", pool=pool) for pool in ("p", "mini", "spend")]

    with LlmVendor("openai", tokens=(10, 1000)) as vendor, Proxy(serving, vendor, "openai", ROUTES) as proxy:
        assert proxy.chat({"Authorization": f"Bearer {NO_CREDIT}"}, max_tokens=500).status == 429
        settled(proxy)
        assert (proxy.used("requests"), proxy.used("tokens"), proxy.used("usd")) == (0, 0, approx(0))
        # Someone else uses the vendor's limit up, so the pool has not learnt it from an answer yet.
        with openai.OpenAI(base_url=f"http://{vendor.address}/v1", api_key="key") as direct:
            direct.chat.completions.create(model="gpt-4o-mini", messages=HELLO, max_tokens=900)
        assert int(proxy.chat(model="gpt-4o-mini", max_tokens=900).headers["Retry-After"]) > 60
        until(lambda: throttles()[1])
        assert proxy.chat(max_tokens=500).status == 200
        assert throttles() == [0, 1, 0]


@pytest.mark.parametrize(("rate", "warned"), [(1e9, False), (1e6, True), (1e11, True)])
def test_it_warns_once_when_the_vendor_states_another_limit(serving, rate, warned):
    with LlmVendor(tokens=(rate, 1e6)) as vendor, Proxy(serving, vendor) as proxy:
        proxy.chat(), proxy.chat()
        assert proxy.log.count(f"headers give a limit of {rate * 60:,.0f}") == warned
