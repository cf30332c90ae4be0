"""The real `openai` and `anthropic` SDKs, through the transport."""

import asyncio
import json
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import httpx2
import openai
import pytest
from aiohttp import web
from prometheus_client import CollectorRegistry
from pytest import approx

from ldp_aimd import Agent, AgentClient, AsyncAgent, AsyncAgentClient, InputError
from ldp_aimd.httpx import AsyncQuotaTransport, QuotaTransport
from tests.support.llm import HELLO, ROOMY, Proxy, aggregator, budget, run_python
from tests.support.llm_vendor import NO_CREDIT, LlmVendor, amazon_frame, prose
from tests.support.services import free_address, until

pytestmark = pytest.mark.slow

CALL_TOKENS = 6 + 50


@pytest.fixture(scope="module")
def llm(tmp_path_factory):
    with aggregator(tmp_path_factory.mktemp("llm"), p=ROOMY, q=ROOMY) as service:
        yield service


class WideVendor(LlmVendor):
    """It also answers calls that generate no text, Gemini's, and Responses in the background."""

    def routes(self):
        def fixed(body):
            async def answer(request):
                self.requests.append((request.path_qs, request.headers))
                return web.json_response(body)

            return answer

        done = {"id": "r1", "status": "completed", "model": "gpt-4o"}
        done["usage"] = {"input_tokens": 7000, "output_tokens": 900}
        gemini = {
            "usageMetadata": {"promptTokenCount": 5, "candidatesTokenCount": 20, "thoughtsTokenCount": 8}
        }
        return [
            web.post("/later/responses", fixed({"id": "r1", "status": "queued", "usage": None})),
            web.get("/later/responses/r1", fixed(done)),
            web.post("/now/responses", fixed(done)),
            web.post("/v1beta/models/{call}", fixed(gemini)),
            *super().routes(),
            web.route("*", "/{path:.*}", fixed({"data": [], "text": "blue", "results": []})),
        ]


@pytest.fixture
def vendor():
    with WideVendor() as vendor:
        yield vendor


class Team:
    def __init__(self, serving, kind=Agent, pool="p"):
        self._registry, self._pool = CollectorRegistry(), pool
        self.agent = kind(
            serving.address, pool=pool, name="a", weight=1, privacy="none", registry=self._registry
        )

    def used(self, resource):
        labels = {"pool": self._pool, "agent": "a", "resource": resource}
        taken, refunded = (
            self._registry.get_sample_value(f"ldp_aimd_agent_{name}_total", labels)
            for name in ("taken", "refunded")
        )
        return taken - refunded


@pytest.fixture
def team(llm):
    with (team := Team(llm)).agent:
        yield team


def sdk(vendor, transport, path="v1", **options):
    options = {"api_key": "secret", "max_retries": 0} | options
    http = httpx2.Client(transport=transport)
    return openai.OpenAI(base_url=f"http://{vendor.address}/{path}", http_client=http, **options)


def chat(client, model="gpt-4o", **more):
    return client.chat.completions.create(model=model, messages=HELLO, max_tokens=4096, **more)


def ask(api, vendor, http, stream):
    twin, options = "Async" * isinstance(http, httpx2.AsyncClient), {"api_key": "secret", "http_client": http}
    if api == "messages":
        client = getattr(anthropic, f"{twin}Anthropic")(base_url=f"http://{vendor.address}", **options)
        return client.messages.create(model="claude-haiku-4-5", messages=HELLO, max_tokens=400, stream=stream)
    client = getattr(openai, f"{twin}OpenAI")(base_url=f"http://{vendor.address}/v1", **options)
    if api == "responses":
        return client.responses.create(model="gpt-4o", input=HELLO, stream=stream)
    return chat(client, stream=stream)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("api", ["chat", "responses", "messages"])
async def test_a_call_is_settled_at_its_reported_usage(llm, vendor, api, stream, caplog):
    caplog.set_level(logging.DEBUG, "ldp_aimd")
    with (team := Team(llm)).agent, httpx2.Client(transport=QuotaTransport(team.agent)) as http:
        assert "blue" in str(list(ask(api, vendor, http, stream)))
        assert (team.used("tokens"), team.used("requests")) == (approx(CALL_TOKENS), 1)
        assert team.used("usd") == approx(vendor.calls[0].dollars)
    async with (
        (team := Team(llm, AsyncAgent)).agent,
        httpx2.AsyncClient(transport=AsyncQuotaTransport(team.agent)) as http,
    ):
        answer = await ask(api, vendor, http, stream)
        assert "blue" in str([event async for event in answer] if stream else answer)
        assert (team.used("tokens"), team.used("requests")) == (approx(CALL_TOKENS), 1)
    assert "secret" not in caplog.text and "sky" not in caplog.text


async def test_a_client_of_the_agent_service_serves_as_the_agent(llm, vendor):
    with Proxy(llm, vendor, top='pools = ["q"]') as service:
        with AgentClient(service.address, pool="q") as client:
            chat(sdk(vendor, QuotaTransport(client)))
        async with AsyncAgentClient(service.address, pool="q") as client:
            await ask("chat", vendor, httpx2.AsyncClient(transport=AsyncQuotaTransport(client)), False)
        assert (service.used("tokens", "q"), service.used("tokens", "p")) == (approx(2 * CALL_TOKENS), 0)


def test_a_call_through_clients_of_two_pools_holds_nothing_while_it_waits(tmp_path, vendor):
    slot = "resources.calls = { capacity = 1, in_flight = true }"
    with (
        aggregator(
            tmp_path, p=slot, q='resources.tokens = { capacity = 1000, per = "1s", burst = 1000 }'
        ) as pools,
        Proxy(pools, vendor, top='pools = ["q"]') as service,
        AgentClient(service.address, pool="p") as p,
        AgentClient(service.address, pool="q") as q,
        ThreadPoolExecutor(1) as thread,
    ):
        debt = q.acquire({"tokens": 5000})
        answer = thread.submit(chat, sdk(vendor, QuotaTransport([p, q])))
        until(lambda: json.loads(service.get("/v1/status?pool=q")[1])["waiting_calls"])
        p.acquire({"calls": 1}, timeout=0).release()
        debt.settle({"tokens": 0})
        assert answer.result().usage.total_tokens == CALL_TOKENS
        until(lambda: service.used("tokens", "q") == approx(CALL_TOKENS))
        p.acquire({"calls": 1}, timeout=10).release()


def test_a_stream_has_a_usage_chunk_only_if_its_caller_asked_for_one(team, vendor):
    client = sdk(vendor, QuotaTransport(team.agent))
    for options, last in ({}, 1), ({"include_usage": False}, 1), ({"include_usage": True}, 0):
        assert len(list(chat(client, stream=True, stream_options=options))[-1].choices) == last
    assert team.used("tokens") == approx(3 * CALL_TOKENS)


def test_a_stream_that_is_left_at_its_finish_reason_is_charged_what_it_used(team, vendor):
    with chat(sdk(vendor, QuotaTransport(team.agent)), stream=True) as chunks:
        next(chunk for chunk in chunks if chunk.choices[0].finish_reason)
    assert team.used("tokens") == approx(CALL_TOKENS)


@pytest.mark.parametrize("blocking", [True, False])
async def test_a_stream_that_is_left_early_is_read_to_its_end_for_a_budget(tmp_path, vendor, blocking):
    vendor.output, vendor.seconds = lambda: 500, 0.5
    with (
        aggregator(tmp_path, "--store", tmp_path / "store", p=budget(5)) as serving,
        (team := Team(serving)).agent,
    ):
        if blocking:
            with ask("chat", vendor, httpx2.Client(transport=QuotaTransport(team.agent)), True) as chunks:
                next(chunks)
        else:
            http = httpx2.AsyncClient(transport=AsyncQuotaTransport(team.agent))
            async with await ask("chat", vendor, http, True) as chunks:
                await anext(chunks)
        await asyncio.to_thread(until, lambda: team.used("usd") == approx(6 * 2.5e-6 + 500 * 10e-6))
        assert team.used("usd") == approx(vendor.calls[0].dollars)


async def test_an_async_stream_that_is_left_open_gives_its_slot_back_and_is_charged(tmp_path, vendor):
    pool = f"{budget(5)}\nresources.calls = {{ capacity = 1, in_flight = true }}"
    with aggregator(tmp_path, p=pool) as serving, (team := Team(serving)).agent:
        http, kept = httpx2.AsyncClient(transport=AsyncQuotaTransport(team.agent)), []
        for _ in range(3):
            kept.append(await asyncio.wait_for(ask("chat", vendor, http, True), 20))
            await anext(kept[-1])
        billed = sum(call.dollars for call in vendor.calls)
        await asyncio.to_thread(until, lambda: team.used("usd") == approx(billed))


def test_a_budget_that_a_reload_adds_holds_a_transport_over_the_agent_service(tmp_path, vendor):
    rate = 'resources.requests = { capacity = 1000, per = "1s" }'
    with (
        aggregator(tmp_path, "--store", tmp_path / "store", p=rate) as serving,
        Proxy(serving, vendor) as service,
        AgentClient(service.address) as client,
    ):
        llm = sdk(vendor, QuotaTransport(client))
        chat(llm)
        serving.file.write_text(serving.file.read_text() + budget(0.0001))

        def is_refused():
            try:
                chat(llm)
            except openai.RateLimitError as error:
                return "usd" in error.message

        until(is_refused)


def test_in_shadow_mode_a_model_without_a_price_passes(llm, vendor):
    with Agent(llm.address, pool="p", name="s", weight=1, privacy="none", shadow=True) as agent:
        agent.wait_for_grant(10)
        assert chat(sdk(vendor, QuotaTransport(agent)), "ours").usage.total_tokens == CALL_TOKENS


def test_a_model_without_a_price_is_refused_with_the_cause(team, vendor):
    with pytest.raises(openai.BadRequestError, match="has no known price"):
        chat(sdk(vendor, QuotaTransport(team.agent)), "ours")
    assert not vendor.requests


def test_the_vendors_rule_can_be_named(team, vendor):
    chat(sdk(vendor, QuotaTransport(team.agent, vendor="openai")))
    assert team.used("tokens") == 4096


def test_a_429_pauses_the_pool_only_if_it_is_about_the_rate(tmp_path):
    with (
        aggregator(tmp_path, p=ROOMY) as serving,
        LlmVendor(tokens=(6 / 50, 0)) as vendor,
        (team := Team(serving)).agent,
    ):
        with pytest.raises(openai.RateLimitError, match="current quota"):
            chat(sdk(vendor, QuotaTransport(team.agent), api_key=NO_CREDIT, max_retries=1))
        client = sdk(vendor, QuotaTransport(team.agent), timeout=1)
        with pytest.raises(openai.RateLimitError) as caught:
            chat(client)
        assert caught.value.response.headers["Retry-After"] == "50"
        until(lambda: serving.metrics()("ldp_aimd_throttles_total"))
        with pytest.raises(openai.RateLimitError, match=r"ldp-aimd.*vendor's 429") as caught:
            chat(client)
        assert 40 < int(caught.value.response.headers["Retry-After"]) <= 51
        assert (vendor.refused, team.used("tokens"), team.used("requests")) == (1, 0, 1)


def test_a_request_that_never_left_or_calls_no_model_takes_nothing(team, vendor):
    with httpx2.Client(transport=QuotaTransport(team.agent)) as http:
        with pytest.raises(httpx2.ConnectError):
            http.post(f"http://{free_address()}/v1/messages", json={"model": "gpt-4o"})
        http.get(f"http://{vendor.address}/v1/models")
        http.post(f"http://{vendor.address}/v1/messages/count_tokens", json={"messages": []})
        assert (team.used("tokens"), team.used("requests")) == (0, 0)


def test_calls_that_generate_no_text_are_a_request_and_their_input(team, vendor):
    transport = QuotaTransport(team.agent, prices={"dall-e-2": {"request": 0.02}})
    client, text = sdk(vendor, transport), "twelve chars"
    client.moderations.create(input=text)
    client.audio.speech.create(model="tts-1", voice="alloy", input=text)
    client.images.generate(model="dall-e-2", prompt=text, n=4)
    assert (team.used("requests"), team.used("tokens")) == (3, 9)
    assert team.used("usd") == approx(len(text) * 15e-6 + 4 * 0.02)


def test_forms_gemini_and_stored_conversations_are_counted_and_routed(llm, team, vendor):
    with (other := Team(llm, pool="q")).agent:
        transport = QuotaTransport({"whisper-*": other.agent, "gemini-*": other.agent, "gpt-*": team.agent})
        client = sdk(vendor, transport)
        client.audio.transcriptions.create(model="whisper-1", file=b"sound")
        client.images.edit(model="gpt-image-1", image=b"picture", prompt="blue")
        sdk(vendor, transport, "now").responses.create(model="gpt-4o", conversation="c1")
        url = f"http://{vendor.address}/v1beta/models/gemini-2.5-flash:generateContent"
        httpx2.Client(transport=transport).post(url, json={"contents": [{"parts": [{"text": "Why?"}]}]})
        assert (other.used("requests"), other.used("tokens")) == (2, approx(33))
        assert (team.used("requests"), team.used("tokens")) == (2, approx(7900))
        with pytest.raises(openai.BadRequestError, match="has no pool"):
            chat(client, "o3")


def test_a_background_response_is_charged_once_when_its_result_is_fetched(team, vendor):
    client = sdk(vendor, QuotaTransport(team.agent), "later")
    client.responses.create(model="gpt-4o", input="Why?", background=True)
    for _ in range(2):
        client.responses.retrieve("r1")
        assert (team.used("requests"), team.used("tokens")) == (1, approx(7900))


def test_bedrock_holds_the_limit_and_is_settled_from_its_event_stream(team):
    usage = {"inputTokens": 10, "cacheReadInputTokens": 9000, "outputTokens": 20}

    def bedrock(_):
        assert team.used("tokens") == 4000
        headers = {"content-type": "application/vnd.amazon.eventstream"}
        return httpx2.Response(200, headers=headers, content=amazon_frame({"usage": usage}))

    transport = QuotaTransport(team.agent, httpx2.MockTransport(bedrock), vendor="bedrock", output_weight=5)
    url = "http://bedrock.invalid/model/amazon.nova-pro-v1:0/converse-stream"
    httpx2.Client(transport=transport).post(url, json={"inferenceConfig": {"maxTokens": 4000}})
    assert team.used("tokens") == approx(10 + 5 * 20)


def test_a_signed_request_is_left_alone(team):
    sent = []

    def bedrock(request):
        sent.append(request)
        return httpx2.Response(200, json={})

    http = httpx2.Client(transport=QuotaTransport(team.agent, httpx2.MockTransport(bedrock)))
    body, signed = (
        b'{"model": "gpt-4o", "stream": true}',
        {"x-amz-date": "20260101T000000Z", "x-ldp-aimd-priority": "1"},
    )
    http.post("http://bedrock.invalid/openai/v1/chat/completions", content=body, headers=signed)
    assert sent[0].content == body and signed.items() <= dict(sent[0].headers).items()


@pytest.mark.parametrize("library", [httpx, httpx2])
@pytest.mark.parametrize("given_by", ["environment", "argument"])
async def test_a_proxy_and_the_quota_both_hold(team, vendor, monkeypatch, library, given_by):
    options = {"proxy": f"http://{vendor.address}"} if given_by == "argument" else {}
    if not options:
        monkeypatch.setenv("http_proxy", f"http://{vendor.address}")
    url, body = "http://vendor.invalid/v1/chat/completions", {"model": "gpt-4o", "messages": HELLO}
    options["headers"] = {"Authorization": "Bearer key"}
    with library.Client(transport=QuotaTransport(team.agent), **options) as http:
        http.post(url, json=body)
    async with library.AsyncClient(transport=AsyncQuotaTransport(team.agent), **options) as http:
        await http.post(url, json=body)
    assert [headers["Host"] for _, headers in vendor.requests] == ["vendor.invalid"] * 2
    assert team.used("tokens") == approx(2 * CALL_TOKENS)


async def test_250_calls_are_at_the_vendor_at_once(team, vendor):
    vendor.may_end = False
    async with httpx2.AsyncClient(transport=AsyncQuotaTransport(team.agent), timeout=120) as http:
        url, body = f"http://{vendor.address}/v1/responses", {"model": "gpt-4o"}
        calls = asyncio.gather(*(http.post(url, json=body, headers={"api-key": "key"}) for _ in range(250)))
        await asyncio.to_thread(until, lambda: vendor.running == 250)
        vendor.may_end = True
        await calls


@pytest.mark.parametrize("given_by", ["header", "argument"])
def test_an_interactive_call_goes_ahead_of_a_batch(tmp_path, vendor, given_by):
    with (
        aggregator(tmp_path, p="resources.requests = { capacity = 5, burst = 1 }") as serving,
        ThreadPoolExecutor(50) as threads,
        (team := Team(serving)).agent,
    ):
        batch = sdk(vendor, QuotaTransport(team.agent))
        if given_by == "header":
            urgent = batch.with_options(api_key="urgent", default_headers={"x-ldp-aimd-priority": "1"})
        else:
            urgent = sdk(vendor, QuotaTransport(team.agent, priority=1), api_key="urgent")
        for _ in range(50):
            threads.submit(chat, batch)
        until(lambda: len(vendor.calls) >= 5)
        before = len(vendor.calls)
        chat(urgent)
        assert [call.key for call in vendor.calls].index("urgent") <= before + 3
        assert "ldp-aimd" not in str(vendor.requests)


def test_an_agent_service_that_is_down_gives_a_clear_error_soon(vendor):
    with AgentClient(address := free_address()) as client:
        began = time.monotonic()
        with pytest.raises(openai.InternalServerError, match=f"agent service at {address} does not answer"):
            chat(sdk(vendor, QuotaTransport(client), max_retries=2))
        assert time.monotonic() - began < 14, "the SDK must not try three times"


OLD_SDKS = """
import asyncio, sys, anthropic, httpx, openai
from ldp_aimd import AgentClient
from ldp_aimd.httpx import AsyncQuotaTransport, QuotaTransport

assert (openai.__version__, anthropic.__version__) == ("2.14.0", "0.75.0")
ask = {"model": "m", "messages": [{"role": "user", "content": "Why is the sky blue?"}], "max_tokens": 400}
with AgentClient(sys.argv[1]) as agent:
    http = openai.DefaultHttpxClient(transport=QuotaTransport(agent))
    client = openai.OpenAI(base_url=f"{sys.argv[2]}/v1", api_key="key", http_client=http)
    print(client.chat.completions.create(**ask).choices[0].message.content)
    http = httpx.AsyncClient(transport=AsyncQuotaTransport(agent))
    client = anthropic.AsyncAnthropic(base_url=sys.argv[2], api_key="key", http_client=http)
    print(asyncio.run(client.messages.create(**ask)).content[0].text)
"""


def test_sdks_of_a_year_ago_work(sdks, tmp_path, vendor):
    with (
        aggregator(tmp_path, p="resources.tokens = { capacity = 1e6, burst = 1e6 }") as serving,
        Proxy(serving, vendor) as service,
    ):
        printed = run_python(OLD_SDKS, sdks("a year old"), service.address, f"http://{vendor.address}")
        assert printed.splitlines() == [prose(50, 1), prose(50, 2)]
        assert service.used("tokens") == approx(2 * CALL_TOKENS)


def test_wrong_arguments_are_refused(llm, team):
    with pytest.raises(InputError, match="AsyncQuotaTransport"):
        QuotaTransport(Team(llm, AsyncAgent).agent)
    for arguments in (
        {"vendor": "opnai"},
        {"priority": "high"},
        {"prices": {"m": {"inpt": 1}}},
        {"max_tokens": -1},
    ):
        with pytest.raises(InputError, match=next(iter(arguments))):
            QuotaTransport(team.agent, **arguments)
