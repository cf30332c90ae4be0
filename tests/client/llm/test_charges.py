"""What a call reserves and is charged, for each vendor's shapes. Prices are written out by hand."""

import base64
import json
from pathlib import Path
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd._llm import meter
from ldp_aimd._llm.usage import USAGE_KEYS
from tests.client.llm.metered import BUDGET, EVENTS, RATE, Metered, events
from tests.support.llm import HELLO

CASES = [json.loads(line) for line in Path(__file__).with_name("answers.jsonl").read_text().splitlines()]
CHAT, RESPONSES, MESSAGES = "/v1/chat/completions", "/v1/responses", "/v1/messages"
GEMINI = "/v1beta/models/gemini-2.5-flash:generateContent"
GPT = {"model": "gpt-4o", "messages": HELLO, "max_tokens": 16000}
CLAUDE = {"model": "claude-opus-5", "messages": HELLO, "max_tokens": 16000}
COUNTS = {"input_tokens": 1000, "output_tokens": 100}


def chat_answer(given=1000, generated=100, model="gpt-4o", **more):
    return {"model": model, "usage": {"prompt_tokens": given, "completion_tokens": generated, **more}}


def as_stream(path, answer):
    """Return the events in which the vendor would stream this answer."""
    if path == MESSAGES:
        start = answer | {"usage": {"input_tokens": 1, "output_tokens": 1}}
        return events(
            {"type": "message_start", "message": start}, {"type": "message_delta", "usage": answer["usage"]}
        )
    if path == RESPONSES:
        start = {"model": answer["model"], "status": "in_progress", "service_tier": "auto", "usage": None}
        return events(
            {"type": "response.created", "response": start},
            {"type": "response.completed", "response": answer},
        )
    if path.endswith("interactions"):
        return events({"event_type": "interaction.completed", "interaction": answer})
    if "usageMetadata" in answer:
        first = {"candidates": [{}], "usageMetadata": {"promptTokenCount": 1}}
        return events(first, {"candidates": [{"finishReason": "STOP"}]} | answer)
    return events({"choices": [{"finish_reason": "stop"}], "usage": None}, answer)


def shape(name, path, request, answer, usd):
    case = {"name": name, "vendor": "usage", "path": path, "request": request, "answer": answer}
    return case | {"right": {"usd": usd}}


def claude(name, usd, **usage):
    return shape(name, MESSAGES, CLAUDE, {"model": "claude-opus-5", "usage": COUNTS | usage}, usd)


def response(name, usd, request=None, **fields):
    answer = {"model": "gpt-5", "usage": COUNTS} | fields
    return shape(name, RESPONSES, {"model": "gpt-5"} | (request or {}), answer, usd)


PICTURE = {
    "input_tokens": 50,
    "input_tokens_details": {"text_tokens": 10, "image_tokens": 40},
    "output_tokens": 1000,
}
SHAPES = [
    claude("fast mode", 2 * 0.0075, speed="fast"),
    claude("in the US", 1.1 * 0.0075, inference_geo="us"),
    claude("claude searches", 0.0075 + 0.03, server_tool_use={"web_search_requests": 3}),
    claude(
        "a cache for an hour",
        0.0075 + 0.02,
        cache_creation_input_tokens=2000,
        cache_creation={"ephemeral_1h_input_tokens": 2000, "ephemeral_5m_input_tokens": 0},
    ),
    claude(
        "an advisor",
        0.0075 + 0.015 + 0.01,
        iterations=[
            COUNTS | {"type": "message"},
            COUNTS | {"type": "advisor_message", "model": "claude-fable-5"},
        ],
        server_tool_use={"web_search_requests": 1},
    ),
    response("flex", 0.00225 / 2, {"service_tier": "flex"}, service_tier="flex"),
    response("priority that was not given", 0.00225, {"service_tier": "priority"}, service_tier="default"),
    response("file searches", 0.00225 + 0.005, output=[{"type": "file_search_call"}] * 2),
    response(
        "pages that are opened after a search",
        0.00225 + 0.01,
        output=[
            {"type": "web_search_call", "action": {"type": kind}}
            for kind in ("search", "open_page", "find_in_page")
        ],
    ),
    response(
        "a search that is not billed",
        0.00225,
        output=[{"type": "web_search_call"}],
        tool_usage={"web_search": {"num_requests": 0}, "image_gen": {"input_tokens": 0, "output_tokens": 0}},
    ),
    response(
        "the image tool's own model",
        0.00225 + 10 * 5e-6 + 40 * 8e-6 + 0.032,
        {"tools": [{"type": "image_generation", "model": "gpt-image-1.5"}]},
        tool_usage={"image_gen": PICTURE},
    ),
    shape("a picture", "/v1/images/edits", {"model": "gpt-image-1.5"}, {"usage": PICTURE}, 0.03237),
    shape(
        "sound",
        CHAT,
        {"model": "gpt-audio"},
        chat_answer(
            model="gpt-audio",
            prompt_tokens_details={"audio_tokens": 900},
            completion_tokens_details={"audio_tokens": 80},
        ),
        900 * 32e-6 + 100 * 2.5e-6 + 80 * 64e-6 + 20 * 10e-6,
    ),
    shape(
        "reasoning inside the completion",
        CHAT,
        GPT,
        chat_answer(total_tokens=1100, completion_tokens_details={"reasoning_tokens": 90}),
        0.0035,
    ),
    shape(
        "a transcription in tokens",
        "/v1/audio/transcriptions",
        {"model": "gpt-4o-transcribe"},
        {"text": "x", "usage": COUNTS | {"input_token_details": {"audio_tokens": 1000}}},
        0.007,
    ),
    shape(
        "a drawing that a model wrote",
        "/v1/images/generations",
        {"model": "gpt-image-1.5"},
        {"usage": PICTURE, "svg_usage": COUNTS | {"model": "gpt-5"}},
        0.03237 + 0.00225,
    ),
    shape("cohere", "/v2/chat", {"model": "command-a-03-2025"}, {"usage": {"billed_units": COUNTS}}, 0.0035),
    shape("a translation", "/v1/audio/translations", {"model": "whisper-1"}, {"duration": 60.0}, 0.006),
    shape("xai's ticks", CHAT, {"model": "grok-4"}, chat_answer(cost_in_usd_ticks=5 * 10**8), 0.05),
    shape(
        "grounding",
        GEMINI,
        {},
        {
            "candidates": [{"finishReason": "STOP", "groundingMetadata": {"webSearchQueries": ["a", "b"]}}],
            "usageMetadata": {"promptTokenCount": 1000, "candidatesTokenCount": 60, "thoughtsTokenCount": 40},
        },
        0.00055 + 0.035,
    ),
    shape(
        "a picture in an interaction",
        "/v1beta/interactions",
        {"model": "gemini-2.5-flash-image"},
        {
            "usage": {
                "total_input_tokens": 10,
                "total_output_tokens": 1290,
                "output_tokens_by_modality": [{"modality": "image", "tokens": 1290}],
            }
        },
        0.038703,
    ),
]


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("case", CASES + SHAPES, ids=lambda case: case["name"])
def test_each_shape_of_answer_is_charged_what_its_vendor_bills(case, streamed):
    pool = Metered(vendor=case["vendor"], prices={"llama3": {"input": 0}})
    answer, headers = case["answer"], case.get("headers")
    if streamed and not headers:
        answer, headers = as_stream(case["path"], answer), EVENTS
    call = pool.call(unquote(case["path"]), case["request"], answer, headers)
    assert {name: pool.used[name] for name in case["right"]} == approx(case["right"], rel=1e-4)
    assert not call.estimated


@pytest.mark.parametrize("vendor", ["openai", "azure", "anthropic", "bedrock", "usage"])
def test_a_budget_reserves_the_worst_case_and_counts_real_use_under_every_rule(vendor):
    pool = Metered(vendor=vendor)
    call = pool.call(CHAT, GPT | {"n": 2}, chat_answer(15, 5, prompt_tokens_details={"cached_tokens": 10}))
    assert pool.reserved["output_tokens"] == 32000 and 0.32 < pool.reserved["usd"] < 0.321
    assert (pool.used["tokens"], pool.used["input_tokens"]) == (20, 15)
    assert (call.label, call.unbounded, call.estimated) == ("gpt-4o", False, False)


@pytest.mark.parametrize("text", ["1 2 3 ", "河流", "\U0001f30a"])
def test_the_worst_case_covers_a_prompt_with_a_token_for_each_byte(text):
    pool = Metered()
    pool.admit(CHAT, GPT | {"messages": [{"role": "user", "content": text * 1000}]})
    assert pool.reserved["input_tokens"] >= 1000 * len(text.encode())


def test_a_call_without_a_limit_or_with_a_document_is_unbounded_but_one_with_a_picture_is_not():
    def attached(start):
        return GPT | {"messages": [{"source": {"data": base64.b64encode(start + bytes(10**6)).decode()}}]}

    pool = Metered()
    assert pool.admit(CHAT, {"model": "gpt-4o"}).unbounded and pool.reserved["output_tokens"] == 128_000
    assert pool.admit(CHAT, attached(b"%PDF")).unbounded and pool.reserved["input_tokens"] == 128_000
    assert not pool.admit(CHAT, attached(b"\x89PNG")).unbounded and pool.reserved["input_tokens"] < 6000


@pytest.mark.parametrize(
    ("path", "fields", "advice"),
    [
        (CHAT, {"model": "prod"}, 'prices."prod" = "gpt-4o"'),
        ("/openai/deployments/prod/chat/completions", {}, 'prices."prod" = "gpt-4o"'),
        ("/completion", {"prompt": "x"}, "names no model"),
        ("/v1/images/generations", {"model": "dall-e-3"}, "request = 0.04"),
        (RESPONSES, {"model": "gpt-5-pro", "service_tier": "priority"}, "in the tier"),
        (RESPONSES, {"model": "gpt-5", "background": True}, "must state max_output_tokens"),
        ("/v1/batches", {"input_file_id": "f"}, 'prices."/v1/batches" = { request'),
        ("/v1/messages/batches", {"requests": []}, "no answer reports"),
        ("/v1beta/models/gemini-2.5-flash:batchGenerateContent", {}, "no answer reports"),
        ("/v1/threads/t/runs", {"model": "gpt-4o"}, "no answer reports"),
        ("/v1/fine_tuning/jobs", {"model": "gpt-4o"}, "no answer reports"),
        ("/v1/realtime/client_secrets", {}, "no answer reports"),
        ("/v1/conversations", {"model": "mistral-large", "inputs": "x"}, "no answer reports"),
        ("/v1/videos", {"model": "sora-2"}, "no answer reports"),
    ],
)
def test_what_may_cost_money_and_has_no_price_is_refused_with_how_to_give_one(path, fields, advice):
    with pytest.raises(InputError) as caught:
        (pool := Metered()).admit(path, fields)
    assert advice in str(caught.value) and pool.reserved is None
    Metered(RATE).admit(path, fields)


def test_the_prices_that_a_refusal_advises_are_charged():
    pool = Metered(prices={"prod": "gpt-4o", "dall-e-3": {"request": 0.04}, "/v1/batches": {"request": 5}})
    pool.call(CHAT, GPT | {"model": "prod"}, chat_answer(model="prod"))
    assert (pool.reserved["usd"], pool.used["usd"]) == (approx(0.16, rel=0.01), approx(0.0035))
    pool.call("/v1/images/generations", {"model": "dall-e-3", "n": 3}, {"data": []})
    assert pool.used["usd"] == approx(0.12)
    assert pool.call("/v1/batches", {}, {"id": "b"}).estimated and pool.used["usd"] == 5


@pytest.mark.parametrize(
    ("model", "prices", "output_price"),
    [
        ("gpt-4o-mini", {"gpt-4o-mini": "gpt-4o"}, 10),
        ("embedded-help", {"embedded-*": "gpt-4o"}, 10),
        ("prod", {"prod": "gpt-4o", "gpt-4o": {"output": 30}}, 30),
        ("prod", {"*": "claude-haiku-4-5"}, 5),
        ("prod", {"prod": "amazon.nova-pro-v1:0"}, 3.2),
    ],
)
def test_an_alias_reserves_at_the_price_of_the_model_that_it_names(model, prices, output_price):
    (pool := Metered(vendor="azure", prices=prices)).admit(CHAT, GPT | {"model": model})
    assert pool.reserved["usd"] == approx(0.016 * output_price, rel=0.01)


def test_a_batch_does_not_pass_a_budget_of_tokens():
    with pytest.raises(InputError, match="no answer reports"):
        Metered({"tokens": 0.0}).admit("/v1/batches", {})


def test_an_own_price_keeps_the_listed_price_of_searches_and_the_ratio_of_a_tier():
    pool = Metered(prices={"gpt-5": {"input": 1, "output": 5}})
    answer = {"service_tier": "priority", "usage": COUNTS, "tool_usage": {"web_search": {"num_requests": 1}}}
    pool.call(RESPONSES, {"model": "gpt-5"}, answer)
    assert pool.used["usd"] == approx(2 * 0.0015 + 0.01)


def test_a_deployment_that_is_named_after_a_cheaper_model_reserves_the_price_of_the_one_that_answers():
    pool, path = Metered(vendor="azure"), "/openai/deployments/gpt-4o-mini/chat/completions"
    for _ in range(2):
        pool.call(path, {"max_tokens": 16000}, chat_answer())
        assert pool.used["usd"] == approx(0.0035)
    assert pool.reserved["usd"] > 0.16


@pytest.mark.parametrize(
    ("answer", "headers"),
    [
        ("<html>", None),
        ({"usage": {"spent": 3}}, None),
        (chat_answer(0, 0), None),
        ({"usage": None, "tool_usage": {"web_search": {"num_requests": 2}}}, None),
        ({"choices": [{"message": {"content": "Nile"}}], "usage": {"total_tokens": 30}}, None),
        (chat_answer(999_999_999), None),
        (chat_answer(10, 5_000_000), None),
        (chat_answer(cost=1e6), None),
        (events({"choices": [{"delta": {"content": "Nile"}}]}), EVENTS),
        (events({"choices": [{"delta": {"content": "Nile"}}]} | chat_answer(10, 1)), EVENTS),
        (events({"candidates": [{}], "usageMetadata": {"promptTokenCount": 10}}), EVENTS),
    ],
)
def test_an_answer_that_is_unreadable_cut_short_or_absurd_is_charged_its_worst_case_and_marked(
    answer, headers
):
    pool = Metered()
    assert pool.call(CHAT, GPT, answer, headers).estimated
    assert pool.used == pool.reserved and 0.16 < pool.used["usd"] < 0.161


def test_sound_that_is_counted_in_another_unit_than_its_price_is_not_free():
    pool = Metered()
    call = pool.call("/v1/audio/transcriptions", {"model": "gpt-4o-transcribe"}, {"usage": {"seconds": 60}})
    assert call.estimated and pool.used["usd"] == pool.reserved["usd"] > 0


def test_a_background_response_is_charged_its_usage_if_it_is_fetched_and_else_its_worst_case(monkeypatch):
    pool, request = Metered(), {"model": "gpt-5", "background": True, "max_output_tokens": 1000}
    call = pool.call(RESPONSES, request, {"id": "r1", "status": "queued"})
    pool.call(f"{RESPONSES}/r1", {}, {"id": "r1", "status": "in_progress", "usage": COUNTS}, method="GET")
    assert pool.used is None
    pool.call(f"{RESPONSES}/r1", {}, {"id": "r1", "status": "completed", "usage": COUNTS}, method="GET")
    assert pool.used["usd"] == approx(0.00225) and not call.estimated
    monkeypatch.setattr(meter, "_BACKGROUND_SECONDS", 0)
    for give_up in pool.meter.close, lambda: pool.admit("/v1/models", {}, "GET"):
        call = pool.call(RESPONSES, request, {"id": "r2", "status": "queued"})
        give_up()
        assert pool.used == pool.reserved and call.estimated


@pytest.mark.parametrize("odd", [{"messages": [{"file_id": "f"}]}, {"previous_response_id": "r"}, {}])
def test_one_odd_call_does_not_spoil_the_estimates_of_later_ones(odd):
    pool = Metered(RATE)
    pool.call(CHAT, {"model": "m", "messages": HELLO} | odd, chat_answer(60_000, 100_000))
    pool.admit(CHAT, {"model": "m", "messages": [{"content": "word" * 30_000}]})
    assert 30_000 < pool.reserved["tokens"] < 35_000
    pool.admit(CHAT, {"model": "m", "messages": HELLO} | odd)
    assert pool.reserved["tokens"] < 11_000


@pytest.mark.parametrize(
    "path",
    [
        "/v1/projects/p/locations/l/publishers/anthropic/models/count-tokens:rawPredict",
        "/v1/messages/count_tokens",
        "/v1/responses/input_tokens",
        "/model/m/count-tokens",
        "/v1beta/models/m:countTokens",
    ],
)
def test_counting_tokens_is_free(path):
    (pool := Metered(BUDGET | RATE)).call(path, CLAUDE, {"input_tokens": 100_000})
    assert pool.reserved is None


def test_llama_cpp_counts_each_choice_apart():
    def output(path, answer, headers=None, n=2):
        pool = Metered({"output_tokens": 1.0})
        call = pool.call(path, {"n": n}, answer, headers)
        return pool.used["output_tokens"], call.estimated

    def choices(reason, *texts):
        return {"choices": [{"message": {"content": text}, "finish_reason": reason} for text in texts]}

    def counted(tokens):
        return chat_answer(30, tokens) | {"timings": {}}

    assert output(CHAT, choices("length", "a", "b") | counted(20)) == (40, False)
    assert output(CHAT, choices("stop", "a" * 80, "b" * 40) | counted(20)) == (30, True)
    assert output(CHAT, events(choices("stop", ""), counted(20), counted(7)), EVENTS) == (27, False)
    last = {"stop": True, "tokens_evaluated": 3, "tokens_predicted": 9, "timings": {}}
    assert output("/completion", last, n=1) == (9, False)
    assert output("/completion", [last, last]) == (18, False)
    assert output("/completion", events(last | {"stop": False}, last), EVENTS, n=1) == (9, False)


LIMITED = {"code": "rate_limit_exceeded", "message": "Rate limit reached. Please try again in 1.5s."}
GEMINI_LIMITED = {"code": 429, "status": "RESOURCE_EXHAUSTED", "details": [{"retryDelay": "34s"}]}


@pytest.mark.parametrize(
    ("fields", "status", "answer", "pauses"),
    [
        ({}, 429, {"error": LIMITED}, [1.5]),
        ({"service_tier": "flex"}, 429, {"error": LIMITED}, []),
        ({"speed": "fast"}, 429, {"error": {"type": "rate_limit_error"}}, []),
        ({}, 429, {"error": GEMINI_LIMITED}, [34]),
        ({}, 200, events({"type": "error"} | LIMITED), [1.5]),
        ({}, 200, events({"type": "response.failed", "response": {"error": LIMITED}}), [1.5]),
        ({}, 200, events({"response": {"error": LIMITED, "tool_usage": {}, "usage": None}}), [1.5]),
        ({}, 200, events({"type": "error", "error": {"type": "rate_limit_error"}}), [None]),
        ({}, 200, events({"type": "error", "error": {"type": "overloaded_error"}}), []),
    ],
)
def test_a_refusal_pauses_the_pool_only_if_it_is_about_the_standard_rate(fields, status, answer, pauses):
    pool = Metered(RATE | {"usd": 0.0})
    pool.call(MESSAGES, CLAUDE | fields, answer, EVENTS, status)
    assert (pool.pauses, pool.used["usd"], pool.used["tokens"]) == (pauses, 0, 0)


WORDS = """messages input prompt n max_tokens stream stream_options cache_control data images tools type
choices candidates delta message response id status finish_reason url error generationConfig image_url timings
output prompt_tokens completion_tokens total_tokens input_tokens output_tokens prompt_tokens_details
cached_tokens cost audio_tokens iterations seconds image_gen promptTokenCount promptTokensDetails
modality speed"""
KEYS = st.sampled_from([*WORDS.split(), *sorted(USAGE_KEYS)])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=5),
)
OBJECTS = st.dictionaries(KEYS, JSON, max_size=8)


@given(OBJECTS, OBJECTS, OBJECTS, st.sampled_from([200, 429]))
def test_no_json_makes_the_meter_fail_or_changes_an_answer(request, answer, usage, status):
    answer = answer | {"usage": {"prompt_tokens": 9, "completion_tokens": 9} | usage}
    pool = Metered(prices={"*": {"input": 1}})
    for text, headers in (json.dumps(answer), {}), (events(answer), EVENTS):
        call = pool.admit(MESSAGES, request | {"n": 2})
        call.answered(status, headers)
        assert call.feed(text.encode()) + call.finish() == text.encode()
        call.close()
        assert 0 <= pool.used["usd"] <= pool.reserved["usd"] + 100


def test_a_rate_of_dollars_expects_a_repeated_prompt_to_be_cached():
    pool = Metered({"usd": 100.0}, vendor="openai")
    request = GPT | {"messages": [{"role": "user", "content": "word" * 20_000}]}
    pool.call(CHAT, request, chat_answer(20_000, 5))
    pool.call(CHAT, request, chat_answer(20_000, 5, prompt_tokens_details={"cached_tokens": 20_000}))
    pool.admit(CHAT, request)
    assert pool.reserved["usd"] == approx(20_000 * 1.25e-6, rel=0.02)


def test_a_call_that_got_no_answer_shows_the_dollars_that_it_is_charged():
    call = (pool := Metered()).admit(CHAT, GPT)
    call.close()
    assert call.estimated and call.dollars == pool.used["usd"] == pool.reserved["usd"] > 0
