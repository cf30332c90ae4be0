"""Turns the counts in an answer into usage. genai-prices reads them, and this module adds what it lacks."""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ldp_aimd._llm.endpoints import Kind
from ldp_aimd._llm.request import ModelRequest, as_name, objects_in, read_tier

# The library's readers, by provider and flavour. An answer's shape decides and not its sender, since any
# server may speak any vendor's API. The first that can read it counts.
_READERS = (
    ("openai", "chat"),
    ("openai", "images"),
    ("openrouter", "default"),  # it reads both OpenAI's Responses and Anthropic's Messages
    ("google", "default"),
    ("aws", "default"),
    ("openai", "embeddings"),
    ("cohere", "default"),
    ("cohere", "embeddings"),
    ("mistral", "ocr"),
)
_BEDROCK = "amazon-bedrock-invocationMetrics"
# The places of counts that those readers miss, by the library's units. The counts of a unit add up.
_OTHER_PLACES = {
    "input_tokens": (
        *("usage.total_input_tokens", "usage.total_tool_use_tokens", "usage.input_tokens"),
        *("prompt_eval_count", "tokens_evaluated", f"{_BEDROCK}.inputTokenCount"),
        *(f"{_BEDROCK}.cacheReadInputTokenCount", f"{_BEDROCK}.cacheWriteInputTokenCount"),
    ),
    "output_tokens": (
        *("usage.total_output_tokens", "usage.total_thought_tokens", "usage.output_tokens"),
        *("eval_count", "tokens_predicted", f"{_BEDROCK}.outputTokenCount"),
    ),
    "cache_read_tokens": ("usage.total_cached_tokens", f"{_BEDROCK}.cacheReadInputTokenCount"),
    "cache_write_tokens": (f"{_BEDROCK}.cacheWriteInputTokenCount",),
    "input_audio_tokens": ("usage.input_token_details.audio_tokens", "usage.input_tokens_by_modality.audio"),
    "output_audio_tokens": ("usage.output_tokens_by_modality.audio",),
    "output_image_tokens": ("usage.output_tokens_by_modality.image",),
    "output_video_tokens": ("usage.output_tokens_by_modality.video",),
    "web_searches": ("tool_usage.web_search.num_requests", "usage.grounding_tool_count.google_search"),
}
# Where a vendor states what a call cost, with the dollars in its unit.
_COST_PLACES = {"usage.cost": 1, "usage.cost.total_cost": 1, "usage.cost_in_usd_ticks": 1e-10}
# The fields of an answer that say what it used. No other is kept.
USAGE_KEYS = frozenset(
    {"model", "modelVersion", "service_tier", "serviceTier", "usage", "usageMetadata", "usage_info", "meta"}
    | {"tool_usage", "svg_usage", "duration", _BEDROCK}
    | {"prompt_eval_count", "eval_count", "tokens_evaluated", "tokens_predicted"}
)


class Usage(NamedTuple):
    """The tokens of one call, as reported or as estimated."""

    input: float = 0.0  # all of the prompt, whether or not it was cached
    output: float = 0.0
    cache_read: float = 0.0
    cache_write: float = 0.0
    details: Mapping[str, float] = MappingProxyType({})  # other units, as genai-prices names them


class Report(NamedTuple):
    """What an answer says that it used. One call may run several models, or one model several times."""

    parts: list[tuple[str | None, Usage]]  # each with its model, if that is not the answer's own
    model: str | None
    tier: dict[str, str]
    dollars: float | None  # if the vendor states them

    @property
    def is_empty(self) -> bool:
        return not self.dollars and not any(any(usage) for _, usage in self.parts)

    @property
    def total(self) -> Usage:
        given = generated = read = written = 0.0
        for _, usage in self.parts:
            given, generated = given + usage.input, generated + usage.output
            read, written = read + usage.cache_read, written + usage.cache_write
        return Usage(given, generated, read, written)


@functools.cache
def library() -> Any:
    """Import genai-prices. It takes 16 MB and 0.2 s, which a program without a meter is spared."""
    import genai_prices.data

    return genai_prices


def read_report(request: ModelRequest, fields: dict[str, Any], tool_calls: Counter[str]) -> Report | None:
    """`fields` has an answer's `USAGE_KEYS`, and `tool_calls` the tools that its output shows, by unit."""
    numbers = _numbers(fields)
    if (counts := _counts(fields, numbers)).keys() <= {"web_searches"}:
        return None
    counts = {**tool_calls, **counts}
    parts = list(_side_parts(request, fields))
    # Anthropic's totals leave out compactions, advisors and declined attempts. Its iterations have them all.
    if iterations := objects_in(_at(fields, "usage", "iterations")):
        parts += [(as_name(each.get("model")), _usage(_counts_of(each))) for each in iterations]
        counts = {unit: count for unit, count in counts.items() if not unit.endswith("_tokens")}
    own = _usage(counts, pictures=request.kind is Kind.IMAGES)
    tier: dict[str, str] = {}
    for table in objects_in([fields, fields.get("usage"), fields.get("usageMetadata")]):
        tier |= read_tier(table)
    costs = [numbers[place] * unit for place, unit in _COST_PLACES.items() if place in numbers]
    model = as_name(fields.get("model") or fields.get("modelVersion"))
    return Report([(None, own), *parts], model, tier, max(costs, default=None))


def _side_parts(request: ModelRequest, fields: dict[str, Any]) -> Iterator[tuple[str | None, Usage]]:
    if "tool_usage" in fields and any((drawn := _counts_of(_at(fields, "tool_usage", "image_gen"))).values()):
        yield request.image_model, _usage(drawn, pictures=True)
    if "svg_usage" in fields and (written := _counts_of(fields["svg_usage"])):
        yield as_name(_at(fields, "svg_usage", "model")), _usage(written)


def _counts_of(usage: object) -> dict[str, float]:
    return _counts({"usage": usage}, _numbers({"usage": usage}))


def _counts(fields: dict[str, Any], numbers: dict[str, float]) -> dict[str, float]:
    if not any(fields.values()):
        return {}
    counts: dict[str, float] = {}
    for reader in _readers():
        with contextlib.suppress(ValueError, TypeError, AttributeError):  # it is not of this shape
            counts = {
                unit: float(min(count, 1e15)) for unit, count in vars(reader.extract(fields)[1]).items()
            }
            break
    for unit, places in _OTHER_PLACES.items():
        if unit not in counts and (found := numbers.keys() & places):
            counts[unit] = sum(numbers[place] for place in found)
    if (seconds := numbers.get("usage.seconds", numbers.get("duration"))) is not None:
        counts["audio_seconds"] = counts["input_audio_seconds"] = seconds
    # xAI and Gemini leave reasoning out of the completion, and some embeddings have nothing but the total.
    if (total := numbers.get("usage.total_tokens")) is not None:
        given = counts.setdefault("input_tokens", total)
        counts["output_tokens"] = max(counts.get("output_tokens", 0), total - given)
    return counts


def _usage(counts: Mapping[str, float], pictures: bool = False) -> Usage:
    details = {unit: count for unit, count in counts.items() if count}
    totals = [details.pop(f"{name}_tokens", 0.0) for name in ("input", "output", "cache_read", "cache_write")]
    given, generated, read, written = totals
    if pictures and generated:
        details.setdefault("output_image_tokens", max(generated - details.get("output_text_tokens", 0), 0))
    return Usage(given, generated, min(read, given), min(written, given), details)


@functools.cache
def _readers() -> list[Any]:
    known = {
        (each.id, reader.api_flavor): reader
        for each in library().data.providers
        for reader in each.extractors or ()
    }
    return [known[name] for name in _READERS]


def _numbers(table: dict[str, Any], start: str = "", depth: int = 3) -> dict[str, float]:
    """Return the counts in a table by their places, such as "usage.input_tokens"."""
    numbers = {}
    for key, value in table.items():
        if type(value) is list:  # Gemini lists its counts by modality or by tool
            rows = reversed(objects_in(value))
            value = {
                str(row.get("modality") or row.get("type")): row.get("tokens", row.get("count"))
                for row in rows
            }
        if type(value) in (int, float) and value >= 0:
            numbers[start + key] = float(min(value, 1e15))
        elif type(value) is dict and depth > 1:
            numbers |= _numbers(value, f"{start}{key}.", depth - 1)
    return numbers


def _at(fields: dict[str, Any], key: str, inner: str) -> Any:
    return table.get(inner) if type(table := fields.get(key)) is dict else None
