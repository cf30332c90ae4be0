"""A mock LLM vendor that enforces one vendor's documented rate limits, and keeps a bill.

It shares nothing with the product's reader. Its tokens are words and punctuation marks, so "four characters
a token" is as rough here as it is with a real tokenizer. The rules are:

openai     On arrival, the larger of max_tokens and an estimate from the characters. Nothing is given back.
azure      On arrival, the sum of those two.
anthropic  Input on arrival, without cache reads. Output as it is generated; max_tokens does not count.
usage      All input on arrival, and output as it is generated, in one limit.
"""

import asyncio
import functools
import json
import math
import random
import re
import time
import zlib
from collections import Counter
from dataclasses import dataclass, field

from aiohttp import web

from tests.support.vendor import Vendor

# Dollars for a million tokens: input, output, cache read, cache write.
PRICES = {"gpt-4o": (2.5, 10, 1.25, 2.5), "gpt-4o-mini": (0.15, 0.6, 0.075, 0.15)}
PRICES["claude-haiku-4-5"] = (1, 5, 0.1, 1.25)
WORDS = ("the", "of", "a", "to", "in", "sky", "blue", "light", "air", "more", "than", "red", ",", ".")
WORDS += ("because", "scatters", "molecules", "atmosphere")
NO_CREDIT = "no-credit"  # an API key


def prose(tokens, seed=0):
    return " ".join(random.Random(seed).choices(WORDS, k=tokens))


@functools.lru_cache(64)
def tokens_in(text):
    return len(re.findall(r"\w+|[^\w\s]", text))


def amazon_frame(payload):
    """Encode one event of a Bedrock stream."""
    headers, payload = b"\x0b:event-type\x07\x00\x05chunk", json.dumps(payload).encode()
    prelude = (16 + len(headers) + len(payload)).to_bytes(4) + len(headers).to_bytes(4)
    message = prelude + zlib.crc32(prelude).to_bytes(4) + headers + payload
    return message + zlib.crc32(message).to_bytes(4)


@dataclass
class Served:
    """A call that was accepted."""

    key: str
    model: str
    input: int
    cache_read: int = 0
    cache_write: int = 0
    output: int = 0  # so far
    arrived: float = field(default_factory=time.monotonic)
    counted: Counter = field(default_factory=Counter)  # against the rate limits

    @property
    def dollars(self):
        plain = self.input - self.cache_read - self.cache_write
        counts = plain, self.output, self.cache_read, self.cache_write
        return sum(count * price for count, price in zip(counts, PRICES[self.model], strict=True)) / 1e6


class LlmVendor(Vendor):
    """Each model has its own `limits`, as a rate a second and a burst by resource.

    An answer has `output()` tokens and takes `seconds`. It does not end until `may_end` is true.
    """

    def __init__(self, rule="usage", output=lambda: 50, seconds=0.0, **limits):
        super().__init__(**limits)
        self.rule, self.output, self.seconds, self.may_end = rule, output, seconds, True
        self.calls, self.requests = [], []  # what was accepted, and every request's path and headers
        self.aliases = {}  # names in requests, with the models that answer them
        self.counts_output = "as generated"  # or "on arrival", which is stricter than any vendor can be
        self.running = self.most_running = 0
        self._buckets, self._cache = {}, set()

    def routes(self):
        return [
            web.post("/v1/{api:chat/completions|responses|messages}", self._model),
            web.post("/openai/deployments/{model}/{api:chat/completions}", self._model),
        ]

    async def _model(self, request):
        self.requests.append((request.path_qs, request.headers))
        body, api = json.loads(await request.content.read()), request.match_info["api"]
        keys = (request.headers.get(name) for name in ("x-api-key", "api-key", "Authorization"))
        key = next(filter(None, keys)).removeprefix("Bearer ")
        if key == NO_CREDIT:
            return _no_credit(api)
        model = request.match_info.get("model") or body["model"]
        call, cached_prefix = self._read(key, self.aliases.get(model, model), api, body)
        limit = body.get("max_tokens") or body.get("max_completion_tokens") or body.get("max_output_tokens")
        words = prose(min(self.output(), limit or math.inf), len(self.calls) + 1).split()
        early = len(words) * (self.counts_output == "on arrival")
        if (refusal := self._admit(call, api, _text(body), limit or 0, early)) is not None:
            return refusal
        self.calls.append(call)
        self.running += 1
        self.most_running = max(self.most_running, self.running)
        try:
            shape = {"chat/completions": _Chat, "responses": _Responses, "messages": _Messages}[api](
                call, body
            )
            answering = self._answer(request, body.get("stream"), call, shape, words, cached_prefix)
            # A whole answer is generated and billed even if its caller hangs up.
            return await (answering if body.get("stream") else asyncio.shield(answering))
        except ConnectionError:  # the caller has just hung up
            return web.Response()
        finally:
            self.running -= 1

    def _read(self, key, model, api, body):
        call = Served(key, model, tokens_in(_text(body)))
        if api == "messages":  # it caches what the request marks
            system = body.get("system")
            marked = isinstance(system, list) and "cache_control" in system[-1]
            prefix = _text({"system": system}) if marked else None
        else:  # it caches a long first message by itself
            first = _text({"messages": body.get("messages", [])[:1]})
            prefix = first if tokens_in(first) >= 1024 else None
        if (model, prefix) in self._cache:
            call.cache_read = tokens_in(prefix)
        elif prefix and api == "messages":
            call.cache_write = tokens_in(prefix)
        return call, prefix

    def _admit(self, call, api, text, limit, output):
        estimate = len(text) / 4
        amounts = {"requests": 1} | {
            "openai": {"tokens": max(estimate, limit)},
            "azure": {"tokens": estimate + limit},
            "anthropic": {"input_tokens": call.input - call.cache_read, "output_tokens": output},
            "usage": {"tokens": call.input + output},
        }[self.rule]
        waits = [
            (amounts[name] - self._level_of(call.model, name)) / rate
            for name, (rate, _) in self.limits.items()
        ]
        if (wait := max(waits, default=0)) > 0:
            self.refused += 1
            message = f"Rate limit reached for {call.model}. Add a payment method at /account/billing."
            return _error(api, 429, "rate_limit_exceeded", message, {"Retry-After": str(math.ceil(wait))})
        self._count(call, amounts)
        return None

    def _level_of(self, model, name):
        rate, burst = self.limits[name]
        level, when = self._buckets.get((model, name), (burst, 0))
        self._buckets[model, name] = min(level + ((now := time.monotonic()) - when) * rate, burst), now
        return self._buckets[model, name][0]

    def _count(self, call, amounts):
        call.counted.update(amounts)
        for name in amounts.keys() & self.limits.keys():
            self._buckets[call.model, name] = (
                self._level_of(call.model, name) - amounts[name],
                time.monotonic(),
            )

    async def _answer(self, request, stream, call, shape, words, cached_prefix):
        pattern = "anthropic-ratelimit-{}-limit" if self.rule == "anthropic" else "x-ratelimit-limit-{}"
        headers = {
            pattern.format(name.replace("_", "-")): str(round(rate * 60))
            for name, (rate, _) in self.limits.items()
        }
        headers["Content-Type"] = "text/event-stream" if stream else "application/json"
        response = web.StreamResponse(headers=headers)
        if not stream:
            response.enable_compression()

        async def send(events):
            if stream:
                text = "".join(map(_event, events)).encode()
                await response.write(text[:37])  # events do not arrive whole
                await response.write(text[37:])

        if stream:
            await response.prepare(request)
        await send(shape.start())
        ticks = 10 if self.seconds else 1
        for tick in range(ticks):
            await asyncio.sleep(self.seconds / ticks)
            self._cache.add((call.model, cached_prefix) if cached_prefix else None)
            part = words[len(words) * tick // ticks : len(words) * (tick + 1) // ticks]
            call.output += len(part)
            if self.rule in ("anthropic", "usage") and self.counts_output == "as generated":
                self._count(call, {"output_tokens" if self.rule == "anthropic" else "tokens": len(part)})
            await send(shape.deltas(part))
        while not self.may_end:
            await asyncio.sleep(0.01)
        for events in shape.end(" ".join(words)):
            await send(events)
            await asyncio.sleep(0.02 * bool(stream))
        if not stream:
            await response.prepare(request)
            await response.write(json.dumps(shape.whole(" ".join(words))).encode())
        return response


def _text(body):
    def text_of(content):
        return content if isinstance(content, str) else " ".join(part.get("text", "") for part in content)

    given = body.get("input", "")
    messages = body.get("messages") or ([{"content": given}] if isinstance(given, str) else given)
    return " ".join([text_of(body.get("system") or ""), *(text_of(each["content"]) for each in messages)])


def _error(api, status, code, message, headers=None):
    if api == "messages":
        kind = "rate_limit_error" if status == 429 else "invalid_request_error"
        body = {"type": "error", "error": {"type": kind, "message": message}}
    else:
        body = {"error": {"message": message, "type": code, "param": None, "code": code}}
    return web.json_response(body, status=status, headers=headers)


def _no_credit(api):
    if api == "messages":
        return _error(api, 400, None, "Your credit balance is too low to access the API.")
    return _error(api, 429, "insufficient_quota", "You exceeded your current quota, please check your plan.")


def _event(data):
    if isinstance(data, str):
        return f"data: {data}\n\n"
    return (f"event: {data['type']}\n" if "type" in data else "") + f"data: {json.dumps(data)}\n\n"


class _Chat:
    def __init__(self, call, body):
        self.call, self.with_usage = call, (body.get("stream_options") or {}).get("include_usage")
        self.head = {"id": "chatcmpl-1", "object": "chat.completion.chunk", "created": 1, "model": call.model}

    def chunk(self, delta, finish_reason=None):
        return self.head | {"choices": [{"index": 0, "delta": delta, "finish_reason": finish_reason}]}

    def start(self):
        return [self.chunk({"role": "assistant", "content": ""})]

    def deltas(self, words):
        return [self.chunk({"content": f" {word}"}) for word in words]

    def end(self, _):
        yield [self.chunk({}, "stop")]
        yield [*[self.head | {"choices": [], "usage": self.usage()}] * bool(self.with_usage), "[DONE]"]

    def whole(self, text):
        choice = {"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"}
        return self.head | {"object": "chat.completion", "choices": [choice], "usage": self.usage()}

    def usage(self):
        call = self.call
        return {
            "prompt_tokens": call.input,
            "completion_tokens": call.output,
            "total_tokens": call.input + call.output,
            "prompt_tokens_details": {"cached_tokens": call.cache_read},
        }


class _Responses:
    def __init__(self, call, _):
        self.call, self.head = call, {"id": "resp_1", "object": "response", "model": call.model}

    def start(self):
        return [
            {"type": "response.created", "response": self.head | {"status": "in_progress", "usage": None}}
        ]

    def deltas(self, words):
        return [{"type": "response.output_text.delta", "delta": f" {word}"} for word in words]

    def end(self, text):
        yield [{"type": "response.output_text.done", "text": text}]
        yield [{"type": "response.completed", "response": self.whole(text)}]

    def whole(self, text):
        output = [{"type": "message", "content": [{"type": "output_text", "text": text}]}]
        usage = {"input_tokens": self.call.input, "output_tokens": self.call.output}
        return self.head | {"status": "completed", "output": output, "usage": usage}


class _Messages:
    def __init__(self, call, _):
        self.call, self.head = (
            call,
            {"id": "msg_1", "type": "message", "role": "assistant", "model": call.model},
        )

    def start(self):
        return [
            {"type": "message_start", "message": self.head | {"content": [], "usage": self.usage(1)}},
            {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        ]

    def deltas(self, words):
        texts = [" " + " ".join(words[start : start + 5]) for start in range(0, len(words), 5)]
        return [
            {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": text}}
            for text in texts
        ]

    def end(self, _):
        usage = {"output_tokens": self.call.output}
        yield [
            {"type": "content_block_stop", "index": 0},
            {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
            {"type": "message_stop"},
        ]

    def whole(self, text):
        content = [{"type": "text", "text": text}]
        return self.head | {
            "content": content,
            "stop_reason": "end_turn",
            "usage": self.usage(self.call.output),
        }

    def usage(self, output):
        call = self.call
        return {
            "input_tokens": call.input - call.cache_read - call.cache_write,
            "cache_read_input_tokens": call.cache_read,
            "cache_creation_input_tokens": call.cache_write,
            "output_tokens": output,
        }
