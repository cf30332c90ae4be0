"""How each vendor counts a call against its rate limit, and how it says that a call was refused."""

import contextlib
import math
import re
import time
from collections.abc import Iterator, Mapping
from email.utils import parsedate_to_datetime
from typing import Any, Literal, get_args

from ldp_aimd._llm.request import ModelRequest, as_object
from ldp_aimd._llm.usage import Usage

Vendor = Literal["openai", "azure", "anthropic", "bedrock", "usage"]
VENDORS: tuple[Vendor, ...] = get_args(Vendor)
# These charge an estimate when a request arrives, and give nothing back.
COUNT_ON_ARRIVAL = ("openai", "azure")
# These do not count what they read from their cache.
CACHE_IS_FREE = ("anthropic", "bedrock")
# These cache any long prompt that they are sent.
CACHE_UNASKED = ("openai", "azure")

_HOSTS: dict[Vendor, re.Pattern[str]] = {
    "openai": re.compile(r"(.*\.)?api\.openai\.com"),
    "azure": re.compile(r".*\.(openai|cognitiveservices|services\.ai)\.azure\.com"),
    "bedrock": re.compile(r"bedrock-runtime\..*\.amazonaws\.com"),
}
# An error with one of these is about credit, one request or the vendor's own load. The words of a message
# are matched apart from its codes, because OpenAI's message about the rate links to its billing page.
_OTHER_CODES = re.compile(
    r"insufficient|spend|billing|credit|budget|too_large|overloaded|resource_unavailable", re.IGNORECASE
)
_OTHER_WORDS = re.compile(
    r"request too large|spend(ing)? (limit|cap)|usage limit|credit balance|insufficient|overloaded",
    re.IGNORECASE,
)
_RATE_CODES = re.compile(r"rate_limit|too_many_requests|resource_exhausted|throttling|\b429\b", re.IGNORECASE)
# Gemini states a pause only in the body, and so does OpenAI inside a stream.
_PAUSE = re.compile(rb'(?:"retryDelay"\s*:\s*"|try again in )(\d{1,9}(?:\.\d{1,9})?)(m?s)')
_LIMIT_HEADERS = {
    "x-ratelimit-limit-requests": "requests",
    "x-ratelimit-limit-tokens": "tokens",
    "anthropic-ratelimit-requests-limit": "requests",
    "anthropic-ratelimit-input-tokens-limit": "input_tokens",
    "anthropic-ratelimit-output-tokens-limit": "output_tokens",
}
_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
}


def vendor_at(host: str, path: str) -> Vendor:
    """Tell the vendor from a request's address, for a caller who has not named one."""
    for vendor, hosts in _HOSTS.items():
        if hosts.fullmatch(host) and not (vendor == "azure" and path.endswith("/messages")):
            return vendor
    return "anthropic" if host == "api.anthropic.com" or path.endswith("/v1/messages") else "usage"


def counted_tokens(
    vendor: Vendor, request: ModelRequest, usage: Usage, unstated_limit: float
) -> dict[str, float]:
    """Return what the vendor counts for a call with this usage.

    Azure assumes some output for a request that sets no limit, and `unstated_limit` stands for that.
    """
    given, generated = usage.input, usage.output
    if vendor in CACHE_IS_FREE:
        given = max(given - usage.cache_read, 0.0)
    total = given + generated
    if vendor in COUNT_ON_ARRIVAL:
        # The vendor's estimate of the prompt is not reported. It is near ours or near the true count.
        prompt = max(request.prompt_tokens, usage.input)
        if vendor == "openai":
            total = max(prompt, request.max_output or 0)
        else:
            total = prompt + (request.max_output or unstated_limit * request.generates_text)
    return {"tokens": total, "input_tokens": given, "output_tokens": generated}


def has_its_own_limit(request: ModelRequest) -> bool:
    """Whether a call's tier has capacity of its own, so that its 429 says nothing about standard calls."""
    return request.tier.get("service_tier") == "flex" or request.tier.get("speed") == "fast"


def status_of(error: Mapping[str, Any]) -> int:
    """Return the status that an error inside a stream would have had, had it come in time."""
    codes = " ".join(str(error.get(key)) for key in ("code", "type", "status"))
    return 429 if _RATE_CODES.search(codes) else 500


def is_about_the_rate(headers: Mapping[str, str], body: bytes) -> bool:
    """Whether a 429 says that the model's rate limit is reached, which concerns everyone who shares it."""
    return headers.get("x-should-retry") != "false" and not is_turned_away(body)


def is_turned_away(body: bytes) -> bool:
    """Whether an error is about credit, the size of one request or the vendor's load. It counts nothing."""
    answer = as_object(body)
    error = answer["error"] if isinstance(answer.get("error"), dict) else answer
    codes = " ".join(str(error.get(key)) for key in error if key != "message")
    words = str(error.get("message") or error.get("error") or body[:1000])
    return bool(_OTHER_CODES.search(codes) or _OTHER_WORDS.search(words))


def retry_after(headers: Mapping[str, str], body: bytes) -> float | None:
    for name, unit in ("retry-after-ms", 0.001), ("retry-after", 1):
        with contextlib.suppress(KeyError, ValueError):
            if 0 <= (seconds := float(headers[name]) * unit) < math.inf:
                return min(seconds, 1e9)
    with contextlib.suppress(KeyError, ValueError, OverflowError):
        return min(max(parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time(), 0.0), 1e9)
    if pause := _PAUSE.search(body):
        return float(pause[1]) / (1000 if pause[2] == b"ms" else 1)
    return None


def stated_limits(headers: Mapping[str, str]) -> Iterator[tuple[str, int]]:
    """Yield each resource whose limit an answer states, with that limit. Vendors state them by the minute."""
    for header, resource in _LIMIT_HEADERS.items():
        if (limit := headers.get(header, "")).isdecimal() and len(limit) < 16:
            yield resource, int(limit)


def error_body(vendor: Vendor, status: int, message: str) -> dict[str, Any]:
    """Return an error of ours in the vendor's shape, so that its SDK raises the right exception."""
    kind = _ERROR_TYPES.get(status, "invalid_request_error" if status < 500 else "api_error")
    error = {"type": kind, "message": f"ldp-aimd: {message}"}
    if vendor == "anthropic":
        return {"type": "error", "error": error}
    return {"error": {**error, "param": None, "code": "rate_limit_exceeded" if status == 429 else None}}
