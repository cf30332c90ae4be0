"""Spending through proxies and transports that stop or die, beside the mock vendor's own bill."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from aiohttp import web
from pytest import approx

from benchmarks.proxy.spend import CAP, LIMIT, storm
from ldp_aimd import AgentClient
from ldp_aimd.httpx import QuotaTransport
from tests.support.bill import Billing
from tests.support.llm import HELLO, Proxy, budget, chat_request
from tests.support.llm_vendor import LlmVendor, prose
from tests.support.services import until

pytestmark = pytest.mark.slow

POOL = f'lease = "2s"\n{budget(5)}\n'
JOB = """
import os, sys, httpx, ldp_aimd, ldp_aimd.httpx
with ldp_aimd.Agent(sys.argv[1], pool="p", name="job", weight=1, privacy="none") as agent:
    transport = ldp_aimd.httpx.QuotaTransport(agent)
    client = httpx.Client(transport=transport, headers={"Authorization": "Bearer key"})
    request = {"model": "gpt-4o", "max_tokens": 16000, "messages": [{"content": "Why?"}]}
    client.post(sys.argv[2], json=request).raise_for_status()
    os._exit(0)
"""


@pytest.fixture
def serving(tmp_path):
    with Billing(tmp_path, POOL) as service:
        yield service


@pytest.fixture
def vendor():
    with LlmVendor(output=lambda: 8000) as mock:
        yield mock


def bill(vendor):
    return sum(call.dollars for call in vendor.calls)


@contextlib.contextmanager
def streams_running(proxy, vendor, count=20):
    vendor.may_end = False
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            stack.enter_context(contextlib.closing(proxy.send(*chat_request(max_tokens=16000, stream=True))))
        until(lambda: vendor.running == count and all(call.output for call in vendor.calls))
        yield
    vendor.may_end = True


def test_streams_are_counted_exactly_when_both_services_get_sigterm(serving, vendor):
    with Proxy(serving, vendor) as proxy:
        with streams_running(proxy, vendor):
            for each in serving, proxy:
                each.process.terminate()
                until(lambda each=each: "send the signal again" in each.log)
        assert [each.process.wait(60) for each in (serving, proxy)] == [0, 0]
    serving.start()
    assert serving.usd_by("model", "kind") == {("gpt-4o", "metered"): approx(bill(vendor))}


def test_streams_are_counted_exactly_when_a_reload_adds_a_resource(serving, vendor):
    with Proxy(serving, vendor) as proxy:
        with streams_running(proxy, vendor):
            assert list(serving.usd_by("kind")) == ["running"]
            serving.write(POOL + 'resources.tokens = { capacity = 1e9, resets = "day" }')
            until(lambda: "reloaded" in serving.log)
        assert proxy.terminate() == 0
    assert serving.usd_by("kind") == {"metered": approx(bill(vendor))}


def test_the_calls_of_a_killed_proxy_are_charged_their_worst_case_and_shown_apart(serving, vendor):
    with Proxy(serving, vendor) as proxy, streams_running(proxy, vendor):
        proxy.kill()
    until(lambda: "lease has ended" in serving.log)
    assert serving.usd_by("kind") == {"unsettled": approx(2 * bill(vendor), rel=0.01)}


def test_a_job_that_ends_abruptly_after_its_answer_is_charged_at_least_its_bill(serving, vendor):
    url = f"http://{vendor.address}/v1/chat/completions"
    subprocess.run([sys.executable, "-c", JOB, serving.address, url], check=True)
    assert 0.08 < bill(vendor) <= serving.usd_by("pool")["p"] + 1e-9 < 0.17


def test_200_calls_near_the_end_of_a_budget_wait_for_those_that_run(serving):
    assert serving.operate("adjust", "p", "usd=4").returncode == 0
    with (
        LlmVendor(seconds=0.1) as vendor,
        Proxy(serving, vendor) as proxy,
        ThreadPoolExecutor(200) as threads,
    ):
        assert set(threads.map(lambda _: proxy.chat(max_tokens=4000).status, range(200))) == {200}
        assert vendor.most_running <= 25


def test_a_call_without_a_limit_runs_alone_on_what_is_left_unless_its_prompt_does_not_fit(serving):
    serving.operate("adjust", "p", "usd=4.99")
    with LlmVendor() as vendor, Proxy(serving, vendor) as proxy:
        long = proxy.chat(messages=[{"role": "user", "content": prose(20_000)}])
        assert (long.status, long.getheader("x-ldp-aimd-reason"), vendor.calls) == (429, "exhausted", [])
        assert proxy.chat().status == 200


class QueuingVendor(LlmVendor):
    async def _model(self, request):
        self.requests.append(request.path)
        return web.json_response(
            {"id": f"resp_{len(self.requests)}", "object": "response", "status": "queued"}
        )


@pytest.mark.parametrize("content", ["Why?", [{"type": "input_file", "file_id": "file-1"}]])
def test_background_responses_that_nobody_fetches_keep_their_worst_case(serving, content):
    request = {"model": "gpt-4o", "background": True, "max_output_tokens": 150_000}
    request["input"] = [{"role": "user", "content": content}]
    with QueuingVendor() as vendor, Proxy(serving, vendor) as proxy:
        statuses = [proxy.ask("/proxy/v/v1/responses", request).status for _ in range(5)]
        served = statuses.count(200)
        assert 2 <= served <= 3 and statuses[served:] == [429] * (5 - served)
        assert proxy.terminate() == 0
    assert 1.5 * served <= serving.usd_by("kind")["estimated"] <= 5 + 1e-6


def test_the_transport_through_an_agent_service_waits_labels_and_estimates_as_an_embedded_one(serving):
    serving.operate("adjust", "p", "usd=4.5")
    with (
        LlmVendor(seconds=0.1) as vendor,
        Proxy(serving, vendor) as service,
        AgentClient(service.address) as agent,
        httpx.Client(
            transport=QuotaTransport(agent), headers={"Authorization": "Bearer key"}, timeout=60
        ) as client,
    ):

        def chat(**fields):
            request = {"model": "gpt-4o", "messages": HELLO} | fields
            return client.post(f"http://{vendor.address}/v1/chat/completions", json=request).status_code

        with ThreadPoolExecutor(12) as threads:
            assert set(threads.map(lambda _: chat(max_tokens=16000), range(12))) == {200}
        assert vendor.most_running <= 3
        assert (chat(), chat(messages=[{"role": "user", "content": prose(300_000)}])) == (200, 429)
        metered, vendor.may_end = bill(vendor), False
        with pytest.raises(httpx.TimeoutException):
            request = {"model": "gpt-4o-mini", "messages": HELLO, "max_tokens": 100_000}
            client.post(f"http://{vendor.address}/v1/chat/completions", json=request, timeout=2)
        vendor.may_end = True
        until(lambda: "running" not in serving.usd_by("kind"))
    assert serving.usd_by("model", "kind") == {
        ("", "adjusted"): 4.5,
        ("gpt-4o", "metered"): approx(metered),
        ("gpt-4o-mini", "estimated"): approx(0.06, rel=0.01),
    }


@pytest.mark.parametrize("kills", [False, True])
def test_a_storm_stays_within_the_limit_and_the_cap_and_is_never_counted_below_its_bill(kills):
    print(outcome := storm(1, kills, disturbances=3))
    billed, counted = sum(outcome.billed.values()), sum(outcome.counted.values())
    assert billed <= LIMIT and outcome.billed["capped"] <= CAP and counted >= billed - 1e-6, outcome
    if not kills:
        assert outcome.counted == approx(outcome.billed, rel=1e-3), outcome
        assert billed >= 0.95 * LIMIT and not outcome.refused_though_fitting, outcome
