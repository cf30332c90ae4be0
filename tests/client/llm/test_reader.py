"""The reader of requests and answers, on each vendor's formats."""

import base64
import json
import tracemalloc
from datetime import UTC, datetime

import genai_prices
import pytest
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd._llm import answer
from ldp_aimd._llm.forecast import Forecast
from ldp_aimd._llm.prices import Price, Prices, read_prices
from ldp_aimd._llm.request import read_request
from ldp_aimd._llm.usage import Usage
from ldp_aimd._llm.vendors import is_about_the_rate, vendor_at
from tests.support.llm_vendor import amazon_frame


def read(fields, path="/v1/messages"):
    return read_request("POST", path, {}, json.dumps(fields).encode())[0]


def reader_for(content_type):
    return answer.reader_for(read({}), {"content-type": content_type})


def passed_through(reader, data, size):
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    return b"".join([*map(reader.feed, chunks), reader.finish()])


def test_a_picture_is_not_reserved_by_its_length_but_a_text_document_is():
    pictures = [
        {"source": {"data": "A" * 10**6}},
        {"image_url": {"url": "data:image/png;base64," + "A" * 10**6}},
    ]
    request = read({"messages": pictures, "max_tokens": 10, "n": 2})
    assert (request.prompt_tokens, request.max_output) == (3000, 20)
    document = {
        "type": "document",
        "source": {"type": "text", "media_type": "text/plain", "data": "A" * 400_000},
    }
    assert read({"messages": [{"role": "user", "content": [document]}]}).prompt_tokens == 100_000


def test_bedrock_names_its_model_in_the_path_and_its_limit_in_a_table():
    request = read({"inferenceConfig": {"maxTokens": 9}}, "/model/us.anthropic.claude-v1:0/converse-stream")
    assert (request.model, request.max_output) == ("us.anthropic.claude-v1:0", 9)


ANTHROPIC_EVENTS = [
    {
        "type": "message_start",
        "message": {"usage": {"input_tokens": 5, "cache_read_input_tokens": 90, "output_tokens": 1}},
    },
    {"type": "message_delta", "usage": {"output_tokens": 7}},
]
FORMATS = {
    "bedrock's invoke": (
        "application/vnd.amazon.eventstream",
        b"".join(
            amazon_frame({"bytes": base64.b64encode(json.dumps(each).encode()).decode()})
            for each in ANTHROPIC_EVENTS
        ),
    ),
    "bedrock's converse": (
        "application/vnd.amazon.eventstream",
        amazon_frame({"delta": {"text": "blue"}})
        + amazon_frame({"usage": {"inputTokens": 5, "cacheReadInputTokens": 90, "outputTokens": 7}}),
    ),
    "anthropic": (
        "text/event-stream",
        "".join(f"data: {json.dumps(each)}\r\n\r\n" for each in ANTHROPIC_EVENTS).encode(),
    ),
    "gemini's array": (
        "application/json",
        b'[{"usageMetadata": {"promptTokenCount": 95}}, {"usageMetadata": '
        b'{"promptTokenCount": 95, "cachedContentTokenCount": 90, "candidatesTokenCount": 7}}]',
    ),
}


@pytest.mark.parametrize("size", [1, 7, 10**6])
@pytest.mark.parametrize("name", FORMATS)
def test_the_usage_is_found_however_the_answer_is_cut_up(name, size):
    content_type, data = FORMATS[name]
    assert passed_through(reader := reader_for(content_type), data, size) == data
    assert reader.complete and reader.report().total == Usage(95, 7, 90)


@pytest.mark.parametrize("separators", [(",", ":"), (", ", ": "), (" , ", " : ")])
def test_the_text_of_events_is_counted_and_cannot_pose_as_their_usage(separators):
    words = ["blue", 'say "usage":{"output_tokens":9}', "a longer piece, of eight tokens.", ""]
    pieces = [
        {"choices": [{"delta": {"content": word}, "finish_reason": None}], "usage": None} for word in words
    ]
    ends = [{"choices": [{"finish_reason": "stop"}]}, {"usage": {"prompt_tokens": 3, "completion_tokens": 5}}]
    reader = reader_for("text/event-stream")
    for event in pieces + ends:
        assert not reader.has_counts
        reader.feed(f"data: {json.dumps({'id': 'a'} | event, separators=separators)}\n\n".encode())
    assert reader.complete and reader.report().total == Usage(3, 5)
    assert reader.text_tokens == approx(16, abs=1)


def test_half_a_surrogate_pair_hides_neither_a_requests_model_nor_an_answers_usage():
    assert read({"model": "gpt-4o", "prompt": "\ud83d"}).model == "gpt-4o"
    reader = reader_for("application/json")
    passed_through(
        reader, json.dumps({"text": "\ud83d", "usage": {"input_tokens": 3, "output_tokens": 1}}).encode(), 100
    )
    assert reader.report().total.input == 3


def test_a_stream_that_breaks_off_is_not_complete():
    first = f"data: {json.dumps(ANTHROPIC_EVENTS[0])}\n\n".encode()
    assert passed_through(reader := reader_for("text/event-stream"), first, 1) == first
    assert reader.report().total.input == 95 and not reader.complete


def test_the_usage_and_the_model_of_a_huge_answer_are_found_at_its_end():
    data = json.dumps({"data": [0.12345] * 10**6, "model": "m", "usage": {"prompt_tokens": 12}}).encode()
    assert passed_through(reader := reader_for("application/json"), data, 2**16) == data
    assert (reader.report().total.input, reader.report().model) == (12, "m")


def test_a_body_of_too_many_values_is_refused_before_it_is_parsed():
    body = b'{"messages": [' + b"{}," * 4_000_000 + b"{}]}"
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="more than 1,000,000 commas and brackets"):
            read_request("POST", "/v1/messages", {}, body)
        assert read_request("POST", "/upload/v1beta/files", {}, body)[1] is body
        assert tracemalloc.get_traced_memory()[1] < len(body)
    finally:
        tracemalloc.stop()


def test_a_form_is_searched_only_as_far_as_a_field_has_headers():
    def model(headers):
        body = (
            b'--b\r\nContent-Disposition: form-data; name="model"\r\n' + b"a: b\r\n" * headers + b"\r\nm\r\n"
        )
        return read_request("POST", "/v1/images/edits", {"content-type": "multipart/form-data"}, body)[
            0
        ].model

    assert [model(headers) for headers in (0, 2, 100)] == ["m", "m", None]


def test_a_run_of_blank_lines_is_one_event(monkeypatch):
    events, data = [], b"\n" * 2**20
    monkeypatch.setattr(answer.AnswerReader, "_read", events.append)
    assert passed_through(reader_for("text/event-stream"), data, 2**16) == data
    assert len(events) <= 17


@pytest.mark.parametrize(
    ("error", "about_the_rate"),
    [
        ({"code": "rate_limit_exceeded", "message": "Rate limit reached. See /account/billing."}, True),
        ({"type": "rate_limit_error", "message": "This request would exceed your rate limit."}, True),
        ({"code": "429", "message": "Requests have exceeded token rate limit of your pricing tier."}, True),
        ({"code": 429, "status": "RESOURCE_EXHAUSTED", "message": "You exceeded your current quota."}, True),
        ({}, True),
        ({"code": "insufficient_quota", "message": "You exceeded your current quota."}, False),
        ({"type": "rate_limit_error", "details": {"error_code": "enforced_spend_limit_reached"}}, False),
        ({"type": "rate_limit_error", "error_code": "enforced_spend_limit_reached"}, False),
        ({"type": "rate_limit_error", "message": "You have reached your API usage limits."}, False),
        (
            {"code": "rate_limit_exceeded", "message": "Request too large for gpt-4o on tokens per min."},
            False,
        ),
    ],
)
def test_a_429_is_told_apart_by_its_cause(error, about_the_rate):
    assert is_about_the_rate({}, json.dumps({"error": error}).encode()) == about_the_rate


def test_the_vendor_is_told_from_the_address():
    hosts = ["api.openai.com", "x.openai.azure.com", "bedrock-runtime.eu-west-1.amazonaws.com", "vllm.local"]
    assert [vendor_at(host, "/v1/chat/completions") for host in hosts] == [
        "openai",
        "azure",
        "bedrock",
        "usage",
    ]
    assert vendor_at("gateway.local", "/v1/messages") == "anthropic"


def test_only_the_part_of_a_prompt_that_was_cached_is_expected_to_be_free():
    def conversation(*texts):
        blocks = [{"type": "text", "text": text * 4000} for text in texts]
        blocks[-1]["cache_control"] = {"type": "ephemeral"}
        return read({"model": "m", "messages": [{"role": "user", "content": [block]} for block in blocks]})

    forecast = Forecast()
    forecast.learn_input(conversation("a", "b"), Usage(2000, cache_write=2000), 0)
    expected = [forecast.expected(conversation(*texts))[0] for texts in ("abc", "ac", "cb")]
    assert [(usage.input, usage.cache_read) for usage in expected] == [(3000, 2000), (2000, 0), (2000, 0)]


def test_a_price_for_all_models_applies_only_to_those_that_are_not_listed():
    prices = Prices({"*": {"input": 7}, "gpt-4o-mini": {"input": 9}})
    found = [prices.of_model((model,), {}, "openai", "") for model in ("gpt-4o", "gpt-4o-mini", "ours")]
    assert [price.of(Usage(1e6)) for price in found] == approx([2.5, 9, 7])


@pytest.mark.parametrize("model", ["gpt-4o", "claude-sonnet-4-5", "gemini-2.5-pro", "gpt-5.4"])
@pytest.mark.parametrize("given", [5000, 200_000, 200_001, 300_000])
def test_a_listed_price_is_the_librarys_in_every_tier_and_its_worst_case_is_no_lower(model, given):
    counts = genai_prices.Usage(
        input_tokens=given, output_tokens=70, cache_read_tokens=900, cache_write_tokens=3000
    )
    price = Prices({}).of_model((model,), {}, "usage", "")
    ours = price.of(Usage(given, 70, 900, 3000))
    assert ours == approx(float(genai_prices.calc_price(counts, model).total_price))
    assert price.at_most(Usage(given, 70)) >= ours


def test_every_listed_model_costs_what_the_library_says():
    counts = {
        "input_tokens": 250_000,
        "output_tokens": 70,
        "cache_read_tokens": 900,
        "cache_write_tokens": 30,
    }
    for seller in genai_prices.data_snapshot.get_snapshot().providers:
        for model in seller.models:
            rates = model.get_prices(datetime.now(UTC))
            theirs = float(rates.calc_price(genai_prices.Usage(**counts))["total_price"])
            assert Price(rates).of(Usage(*counts.values())) == approx(theirs), model.id
            assert Price(rates).at_most(Usage(250_000, 70)) >= theirs * (1 - 1e-9), model.id


@pytest.mark.parametrize(
    ("prices", "cause"),
    [
        ({"m": {"input": 1250}}, "no model costs 1250"),
        ({"m": "gtp-4o"}, "is listed"),
        ({"/v1/batches": {"input": 1}}, "only a price for each request"),
    ],
)
def test_a_price_that_cannot_be_meant_is_refused(prices, cause):
    with pytest.raises(InputError, match=cause):
        read_prices(prices)
