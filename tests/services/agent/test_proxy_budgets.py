"""A budget through the proxy, beside the mock vendor's own bill."""

import contextlib
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiohttp import web
from pytest import approx

from tests.support.llm import Proxy, aggregator, budget, chat_request
from tests.support.llm_vendor import LlmVendor, prose
from tests.support.services import until

pytestmark = pytest.mark.slow


@pytest.fixture
def serving(tmp_path):
    with aggregator(tmp_path, "--store", tmp_path / "store", p=budget(5)) as service:
        yield service


def bill(vendor):
    return sum(call.dollars for call in vendor.calls)


def settled(proxy):
    until(lambda: proxy.metrics()("ldp_aimd_proxy_running_calls") == 0)


def test_calls_at_once_with_long_answers_do_not_overspend_a_cap(serving):
    with LlmVendor(output=lambda: 8000, seconds=0.3) as vendor, Proxy(serving, vendor, "openai") as proxy:
        with ThreadPoolExecutor(150) as threads:
            statuses = set(threads.map(lambda _: proxy.chat(max_tokens=16000).status, range(150)))
        while proxy.chat(max_tokens=16000).status == 200:
            pass
        settled(proxy)
        assert statuses == {200, 429}
        assert 4.75 < bill(vendor) <= 5 and proxy.used("usd") == approx(bill(vendor))


def test_callers_who_hang_up_at_any_time_are_charged_what_the_vendor_bills(serving):
    rng = random.Random(1)
    with (
        LlmVendor(output=lambda: rng.randint(100, 900), seconds=1) as vendor,
        Proxy(serving, vendor, "openai", more='prices.prod = "gpt-4o"') as proxy,
    ):
        vendor.aliases["prod"] = "gpt-4o"
        for number in range(24):
            messages = [{"role": "user", "content": prose(rng.randint(10, 2000), number)}]
            fields = {"model": rng.choice(["prod", "gpt-4o-mini"]), "stream": number % 3 > 0}
            request = chat_request(messages=messages, max_tokens=1000, **fields)
            with contextlib.closing(proxy.send(*request)) as connection:
                until(lambda sent=number: len(vendor.calls) > sent)
                if number % 3 == 2:
                    with connection.getresponse() as answer:
                        answer.read(100)
        settled(proxy)
        assert min(call.output for call in vendor.calls) >= 100
        assert proxy.used("usd") == approx(bill(vendor)) and "Traceback" not in proxy.log


def test_on_sigterm_the_answer_of_a_caller_who_has_left_is_still_read_and_counted(serving):
    with LlmVendor(output=lambda: 8000) as vendor:
        vendor.may_end = False
        with Proxy(serving, vendor) as proxy:
            with contextlib.closing(proxy.send(*chat_request(max_tokens=400_000))):
                until(lambda: vendor.running)
            proxy.process.terminate()
            until(lambda: "send the signal again" in proxy.log)
            vendor.may_end = True
            assert proxy.process.wait(60) == 0
        with Proxy(serving, vendor, name="b") as proxy:  # of $5, the $4 that were reserved have become $0.08
            assert [proxy.chat(max_tokens=limit).status for limit in (495_000, 490_000)] == [429, 200]


class PricingVendor(LlmVendor):
    def routes(self):
        model = {"id": "new", "match": {"equals": "new"}, "prices": {"input_mtok": 0, "output_mtok": 100}}
        seller = {"id": "openai", "name": "OpenAI", "api_pattern": "none", "models": [model]}

        async def prices(_):
            return web.json_response([seller])

        return [*super().routes(), web.get("/prices.json", prices)]


def test_newer_price_data_is_fetched_from_the_address_in_the_environment(serving):
    with PricingVendor() as vendor:
        environment = os.environ | {"LDP_AIMD_PRICES_URL": f"http://{vendor.address}/prices.json"}
        with Proxy(serving, vendor, "openai", env=environment) as proxy:
            until(lambda: proxy.chat(model="new", max_tokens=100).status == 200)
            settled(proxy)
            assert proxy.used("usd") == approx(50 * 100e-6)
