"""Follows an answer while it passes through, and keeps the fields that say what it used.

An answer is JSON, a stream of server-sent events or of JSON lines, or one of Amazon's binary event streams.
"""

import base64
import contextlib
import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ldp_aimd._llm.request import CHARACTERS_PER_TOKEN, ModelRequest, as_name, as_object, objects_in
from ldp_aimd._llm.usage import USAGE_KEYS, Report, read_report

# The keys of an event under which generated text is found.
_GENERATED_KEYS = frozenset(
    {"choices", "candidates", "delta", "content", "parts", "tool_calls", "function", "text", "arguments"}
    | {"partial_json", "thinking", "reasoning", "reasoning_content", "refusal", "message", "response"}
)
_COUNT_KEYS = frozenset(USAGE_KEYS - {"model", "modelVersion", "service_tier", "serviceTier"})
_BEDROCK_HEADERS = {
    "x-amzn-bedrock-input-token-count": "inputTokenCount",
    "x-amzn-bedrock-output-token-count": "outputTokenCount",
    "x-amzn-bedrock-cache-read-input-token-count": "cacheReadInputTokenCount",
    "x-amzn-bedrock-cache-write-input-token-count": "cacheWriteInputTokenCount",
}
# Nearly all of a stream's events have a piece of text and none of these, and so need not be parsed.
_NOTABLE_KEYS = _COUNT_KEYS | {"error", "output", "candidates", "promptFeedback", "finish_reason", "response"}
_NOTABLE = re.compile(rf'"(?:(?:{"|".join(_NOTABLE_KEYS)})"(?!: ?null)|type": ?"[\w.]*\.done")'.encode())
_TEXT = re.compile(rf'"(?:{"|".join(_GENERATED_KEYS)})" ?: ?"((?:[^"\\]++|\\.)++)'.encode())
_FIELD = re.compile(rf'"(id|{"|".join(USAGE_KEYS)})"\s*:\s*')
_EVENT_END, _LINE_END = re.compile(rb"(?:\r\n\r\n|\n\n|\r\r)[\r\n]*"), re.compile(rb"\n+")
# A longer event is passed on unread. Of a longer JSON answer, such as embeddings, only the ends are kept.
_LONGEST_EVENT, _LONGEST_JSON, _JSON_END = 2**24, 2**20, 2**16


class AnswerReader:
    """Reads an answer that is JSON. Give it each chunk, and pass on what it returns."""

    streams = False

    def __init__(self, request: ModelRequest) -> None:
        self.response_id: str | None = None
        self.error: dict[str, Any] = {}  # one that came in spite of the status 200
        self.has_counts = False
        self.complete = False  # the answer has given its last count
        self.text_tokens = 0  # an estimate from the generated text that has passed
        self._request = request
        self._fields: dict[str, Any] = {}
        self._tool_calls: Counter[str] = Counter()
        self._finished = False  # some choice has ended
        self._outputs: list[float] = []  # of each choice, from a server that counts them apart
        self._buffer = bytearray()
        self._start = b""  # of an answer that is too long to keep

    def report(self) -> Report | None:
        """Return what the answer has reported so far."""
        report = read_report(self._request, self._fields, self._tool_calls) if self.has_counts else None
        if report and not self.error:
            lacks_output = self._request.generates_text and self.text_tokens and not report.total.output
            if (lacks_output and self.complete) or report.is_empty:  # some servers report zeros
                return None
        if report and self._outputs:
            return report._replace(parts=[(None, report.total._replace(output=sum(self._outputs)))])
        return report

    def read_headers(self, headers: Mapping[str, str]) -> None:
        """Bedrock's InvokeModel passes on each model's own JSON, and puts the counts in its headers."""
        given = {key: headers[name][:15] for name, key in _BEDROCK_HEADERS.items() if name in headers}
        if counts := {key: int(count) for key, count in given.items() if count.isdecimal()}:
            self._read({"amazon-bedrock-invocationMetrics": counts})

    def feed(self, chunk: bytes) -> bytes:
        self._buffer += chunk
        if len(self._buffer) > _LONGEST_JSON:
            self._start = self._start or bytes(self._buffer[:_JSON_END])
            del self._buffer[:-_JSON_END]
        return chunk

    def finish(self) -> bytes:
        """Read what is left at the end of the answer, and return what is still to be passed on."""
        data, self._buffer = self._buffer, bytearray()
        if self._start:
            self._read(_fields_in(self._start + data))
        elif not data.lstrip().startswith(b"["):
            self._read(as_object(data))
        else:  # Gemini streams a JSON array unless it is asked for events
            for event in objects_in(as_object(b'{"events":' + data + b"}").get("events")):
                self._read(event)
        return b""

    def _read(self, event: dict[str, Any]) -> None:
        if not event:
            return
        self.text_tokens += _generated_tokens(event)
        answer = event
        for key in "message", "response", "interaction", "x_groq", "delta":  # events may wrap the answer
            if type(wrapped := event.get(key)) is dict:
                answer = answer | wrapped
        self.response_id = self.response_id or as_name(answer.get("id"))
        if type(error := answer.get("error")) is dict or event.get("type") == "error":
            self.error = error if type(error) is dict else event
        choices = objects_in(answer.get("choices") or answer.get("candidates"))
        self._finished |= any(map(_finish_reason, choices)) or "blockReason" in str(
            answer.get("promptFeedback")
        )
        self._count_tools(answer, choices)
        kept = {key: answer[key] for key in USAGE_KEYS.intersection(answer) if answer[key] not in (None, "")}
        if event.get("type") == "message_delta" and type(kept.get("usage")) is dict:  # it has what changed
            changed = {key: count for key, count in kept["usage"].items() if count is not None}
            kept["usage"] = (
                earlier | changed if type(earlier := self._fields.get("usage")) is dict else changed
            )
        self._fields |= kept
        if _COUNT_KEYS.isdisjoint(kept):
            return
        self.has_counts = True
        unfinished = (
            event.get("type") in ("message_start", "message-start")
            or answer.get("status") in ("queued", "in_progress")
            or answer.get("stop") is False
            or (self.streams and not self._finished and bool(choices or "usageMetadata" in kept))
        )
        if not unfinished and "timings" in answer and self._request.choices > 1:
            self._count_choices(choices)
        else:
            self.complete |= not unfinished

    def _count_tools(self, answer: dict[str, Any], choices: list[dict[str, Any]]) -> None:
        """Count the searches that are billed, but are shown only among the output."""
        if output := objects_in(answer.get("output")):
            for unit, kind in ("web_searches", "web_search_call"), ("storage_searches", "file_search_call"):
                self._tool_calls[unit] = sum(item.get("type") == kind and _is_search(item) for item in output)
        for grounding in objects_in([choice.get("groundingMetadata") for choice in choices]):
            if type(queries := grounding.get("webSearchQueries")) is list and queries:
                by_the_prompt = "gemini-2" in str(answer.get("modelVersion") or self._request.model)
                self._tool_calls["web_searches"] = 1 if by_the_prompt else len(queries)

    def _count_choices(self, choices: list[dict[str, Any]]) -> None:
        """llama.cpp counts each choice apart, and in a whole answer it reports only the first.

        The others are exact if all were cut off at the limit. If not, their text gives an estimate.
        """
        report = read_report(self._request, self._fields, self._tool_calls)
        first = report.total.output if report else 0.0
        exact = len(choices) < 2 or all(_finish_reason(choice) == "length" for choice in choices)
        sizes = (
            [1] * max(len(choices), 1) if exact else [_generated_tokens(choice) or 1 for choice in choices]
        )
        self._outputs += [first * size / sizes[0] for size in sizes]
        self.complete = exact and len(self._outputs) >= self._request.choices


class _EventReader(AnswerReader):
    """Reads server-sent events, and leaves out a usage chunk that the caller did not ask for."""

    streams = True
    _end = _EVENT_END

    def __init__(self, request: ModelRequest) -> None:
        super().__init__(request)
        # Many callers hang up when they see a `finish_reason`, which OpenAI sends just before the usage.
        # That event is therefore held back until the next one has arrived.
        self._held = b""

    def feed(self, chunk: bytes) -> bytes:
        if not self._buffer and (end := self._end.search(chunk)) and end.end() == len(chunk):
            return self._pass(chunk)  # events mostly come one by one
        start, searched, passed = 0, max(len(self._buffer) - 3, 0), []
        self._buffer += chunk
        for end in self._end.finditer(self._buffer, searched):
            passed.append(self._pass(bytes(self._buffer[start : end.end()])))
            start = end.end()
        del self._buffer[:start]
        if len(self._buffer) > _LONGEST_EVENT:
            passed.append(self.finish())
        return b"".join(passed)

    def finish(self) -> bytes:
        rest, self._buffer = bytes(self._buffer), bytearray()
        passed = self._pass(rest)
        held, self._held = self._held, b""
        return passed + held

    def _data(self, event: bytes) -> bytes:
        return b"\n".join([line[5:] for line in event.splitlines() if line.startswith(b"data:")])

    def _pass(self, event: bytes) -> bytes:
        earlier, self._held = self._held, b""
        if self.response_id and not _NOTABLE.search(event):
            for text in _TEXT.findall(event):
                self.text_tokens += len(text) // CHARACTERS_PER_TOKEN or 1
            return earlier + event
        self._read(data := as_object(self._data(event)) if b"{" in event else {})
        choices = data.get("choices")
        if self._request.hides_usage and data.get("usage") and not choices:
            return earlier
        if choices and not self.complete and any(map(_finish_reason, objects_in(choices))):
            self._held = event
            return earlier
        return earlier + event


class _LineReader(_EventReader):
    """Reads Ollama's streams, which have an object on each line."""

    _end = _LINE_END

    def _data(self, event: bytes) -> bytes:
        return event


class _AmazonEventReader(AnswerReader):
    """Reads Bedrock's streams. A frame has two lengths, a checksum, headers, a payload and a checksum."""

    streams = True

    def feed(self, chunk: bytes) -> bytes:
        frames = self._buffer
        frames += chunk
        while len(frames) >= 16 and len(frames) >= (length := max(int.from_bytes(frames[:4]), 16)):
            payload = 12 + int.from_bytes(frames[4:8])
            headers, event = frames[12 : min(payload, length)], as_object(frames[payload : length - 4])
            del frames[:length]
            if b":exception-type" in headers:
                event = {"error": {"type": headers.decode(errors="replace")}}
            elif isinstance(event.get("bytes"), str):  # InvokeModel wraps the model's own event
                with contextlib.suppress(ValueError):
                    event = as_object(base64.b64decode(event["bytes"]))
            self._read(event)
        if len(frames) > _LONGEST_EVENT:
            frames.clear()
        return chunk

    def finish(self) -> bytes:
        return b""


def reader_for(request: ModelRequest, headers: Mapping[str, str]) -> AnswerReader:
    content_type = headers.get("content-type", "")
    streams = {"amazon.eventstream": _AmazonEventReader, "event-stream": _EventReader, "ndjson": _LineReader}
    reader = next((kind for name, kind in streams.items() if name in content_type), AnswerReader)(request)
    reader.read_headers(headers)
    return reader


def _fields_in(pieces: bytes) -> dict[str, Any]:
    """Find the fields in pieces of JSON. An answer's own id and model come first, and its usage last."""
    text, fields = pieces.decode(errors="replace"), {}
    places: dict[str, int] = {}
    for found in _FIELD.finditer(text):
        if found[1] not in ("id", "model") or found[1] not in places:
            places[found[1]] = found.end()
    for key, place in places.items():
        with contextlib.suppress(ValueError, RecursionError):
            fields[key] = json.JSONDecoder().raw_decode(text, place)[0]
    return fields


def _is_search(tool_call: dict[str, Any]) -> bool:
    """Opening a page, or looking in one, is free."""
    return not any(
        action.get("type") in ("open_page", "find_in_page")
        for action in objects_in([tool_call.get("action")])
    )


def _finish_reason(choice: dict[str, Any]) -> object:
    return choice.get("finish_reason") or choice.get("finishReason")


def _generated_tokens(event: dict[str, Any]) -> int:
    """Estimate the tokens in one event. A piece of text has at least one."""
    # The Responses API repeats the whole text in its events that end with ".done".
    if (kind := str(event.get("type"))) == "error" or kind.endswith(".done"):
        return 0
    tokens = 0
    parts: list[Any] = [event]
    while parts:
        part = parts.pop()
        if type(part) is dict:
            parts += map(part.get, _GENERATED_KEYS.intersection(part))
        elif type(part) is list:
            parts += part
        elif part and type(part) is str:
            tokens += max(len(part) // CHARACTERS_PER_TOKEN, 1)
    return tokens
