"""Reads a request to a model: which model it is for, how long its prompt is, and how much it may generate."""

import codecs
import contextlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jiter
import numpy as np

from ldp_aimd._llm.endpoints import Kind, kind_of
from ldp_aimd_core.model.errors import InputError

MAX_BODY_BYTES = 128 * 2**20  # Anthropic takes 32 MB
# Parsing costs about 60 bytes for each value, and other calls wait meanwhile.
_MOST_VALUES = 10**6
CHARACTERS_PER_TOKEN = 4
# The estimate for a picture, a sound or a file, whose length in base64 says little about its tokens.
_ATTACHMENT_TOKENS = 1500
# What a budget sets aside for each thing whose size a request does not show. It covers Claude's largest
# picture, and the instructions that vendors add for tools.
_UNSEEN_TOKENS = 5000
_ATTACHMENT_KEYS = frozenset(
    {"data", "file_data", "bytes", "image_url", "file_id", "file_url", "fileUri", "url"}
)
# With these the vendor adds to the prompt: a stored conversation, or what its tools need and find.
_UNSEEN_KEYS = (
    *("previous_response_id", "previous_interaction_id", "conversation", "cachedContent", "thread"),
    *("tools", "toolConfig", "mcp_servers", "web_search_options", "context_management"),
)
# These describe a part of a prompt, and the model does not read them as text.
_LABEL_KEYS = frozenset({"role", "type", "cache_control", "cachePoint", "media_type", "mimeType", "detail"})
# In the order in which vendors cache them.
_PROMPT_KEYS = (
    *("tools", "toolConfig", "system", "systemInstruction", "instructions"),
    *("messages", "contents", "input", "prompt", "inputText", "content", "requests"),
)
_SETTINGS_KEYS = ("generationConfig", "generation_config", "inferenceConfig", "options", "parameters")
_OUTPUT_LIMIT_KEYS = (
    *("max_completion_tokens", "max_output_tokens", "max_tokens", "maxOutputTokens", "maxTokens"),
    *("n_predict", "num_predict", "max_gen_len"),
)
_CHOICES_KEYS = ("n", "best_of", "candidateCount", "candidate_count", "n_cmpl", "sampleCount")
# Azure, Gemini and Bedrock name the model in the path. Bedrock's may be an ARN, which has a slash.
_MODEL_IN_PATH = re.compile(r"/deployments/([^/]+)/|/models/([^/:]+):|/model/(.{1,256})/")
# Two patterns, so that other threads can run between the names in a form that has very many.
_FORM_NAME = re.compile(rb'name=(?<=[;\s]name=)"?(model|n)"?\r\n')
_FORM_VALUE = re.compile(rb"(?:[^\r\n]{1,256}\r\n){0,4}\r\n([^\r\n]{1,256})\r\n")
_PICTURE = re.compile(r"data:image/|iVBOR|/9j/|_9j_|R0lGOD|UklGR.{7}XRUJQ")  # PNG, JPEG, GIF, WebP in base64
_OBJECT = re.compile(rb"(\xef\xbb\xbf)?\s*\{")
_SIGNATURE_HEADERS = ("x-amz-date", "content-digest", "digest", "content-md5")
_LONGEST_NAME = 256
_LONGEST_REFERENCE = 2048  # a longer attachment is the file itself, and not its address
_SHORTEST_CACHED = 1024  # tokens; vendors do not cache a shorter prompt
_LONGEST_HASHED = 2**20  # characters of one text; no other call is served while they are hashed
_MOST_PREFIXES = 4096  # as many as the forecast remembers


class Prefix(NamedTuple):
    """The start of a prompt, up to the end of one of its blocks."""

    digest: int  # Python's own hash, which has a random key in each process
    tokens: float
    marked: bool  # whether the request asks the vendor to cache it


@dataclass(slots=True)
class ModelRequest:
    """What is known of a call before it is sent. It holds no text of the prompt."""

    method: str
    path: str
    kind: Kind
    model: str | None = None
    model_names: frozenset[str] = frozenset()  # all that its body has
    model_is_in_path: bool = False
    is_understood: bool = False  # the body is a form or a JSON object
    image_model: str = "gpt-image-1"  # of OpenAI's tool for pictures
    tier: dict[str, str] = field(default_factory=dict)  # the settings that change the price
    prompt_tokens: float = 0.0  # an estimate
    most_prompt_tokens: int = 0  # a bound, since no token is shorter than a byte
    has_unseen_input: bool = False  # then that bound is an estimate too
    has_file: bool = False  # a document or a sound is in the body, so that the bound is far too high
    max_output: int | None = None  # for all its choices together
    choices: int = 1
    background: bool = False  # the usage comes with a later request that polls for the result
    prefixes: tuple[Prefix, ...] = ()  # those that a vendor may cache, shortest first
    marks_cache: bool = False  # Anthropic caches only what is marked. OpenAI caches any long prompt.
    hides_usage: bool = False  # the caller did not ask for the stream's usage chunk, and must not get it

    @property
    def generates_text(self) -> bool:
        return self.kind is Kind.TEXT


def read_request(
    method: str,
    path: str,
    headers: Mapping[str, str],
    body: bytes,
    ask_for_usage: bool = True,
    strict: bool = False,
    prefixes: bool = True,
) -> tuple[ModelRequest, bytes]:
    """Return a request with the body to send. A body that is not understood is sent as it is.

    If `strict`, a key that is given twice is refused, since servers differ in which of the two they take.
    Finding the `prefixes` takes as long as parsing the body does.
    """
    request = ModelRequest(method, path, kind_of(method, path))
    if method != "POST" or request.kind is Kind.COUNT:
        return request, body
    is_form = headers.get("content-type", "").startswith("multipart/")
    fields, names = _form_fields(body) if is_form else _json_fields(body, request.kind, strict)
    found = _MODEL_IN_PATH.search(path)
    request.model = as_name(found[found.lastindex or 0] if found else fields.get("model"))
    request.model_names = frozenset(name.removeprefix("models/") for name in map(as_name, names) if name)
    request.model_is_in_path = bool(found)
    request.is_understood = body.startswith(b"--") if is_form else bool(fields)
    if request.kind is Kind.FREE and "inputs" in fields:  # Mistral's conversations run a model
        request.kind = Kind.OTHER
    if not request.kind.calls_a_model:
        return request, body
    if path.endswith("/invoke") and "embed" in (request.model or ""):  # Bedrock has one path for all models
        request.kind = Kind.INPUT
    _read_prompt(request, fields, len(body), prefixes)
    _read_settings(request, fields)
    request.has_file |= is_form
    if ask_for_usage and _lacks_usage(path, fields) and not any(key in headers for key in _SIGNATURE_HEADERS):
        request.hides_usage, body = True, _with_usage(body, fields)
    return request, body


def read_tier(fields: Mapping[str, Any]) -> dict[str, str]:
    """Return the settings of a request or an answer that choose among a model's prices."""
    tier = fields.get("service_tier") or fields.get("serviceTier") or fields.get("trafficType")
    settings = {
        "service_tier": tier.get("type") if isinstance(tier, dict) else tier,
        "speed": fields.get("speed"),
        "inference_geo": fields.get("inference_geo"),
    }
    if not any(settings.values()):
        return {}
    names = {key: as_name(value) for key, value in settings.items()}
    return {key: name.lower().removeprefix("on_demand_") for key, name in names.items() if name}


def as_object(data: bytes | bytearray) -> dict[str, Any]:
    """Parse a JSON object. Anything else reads as an empty one."""
    if not _OBJECT.match(data):
        return {}
    try:
        return jiter.from_json(bytes(data))
    except ValueError:
        # The standard parser is several times slower, but takes half a surrogate pair, as some vendors do.
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(data)
    return {}


def as_name(value: object) -> str | None:
    """Names go on to logs and the bill, so they are short and can be encoded."""
    return (value[:_LONGEST_NAME].encode(errors="replace").decode() or None) if type(value) is str else None


def objects_in(value: object) -> list[dict[str, Any]]:
    return [each for each in value if type(each) is dict] if type(value) is list else []


def _is_count(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 10**9


def _form_fields(body: bytes) -> tuple[dict[str, Any], list[object]]:
    """Return the fields that matter, and each value of `model`. A file in the form may imitate one."""
    found = ((name, _FORM_VALUE.match(body, name.end())) for name in _FORM_NAME.finditer(body))
    pairs = [(name[1].decode(), value[1].decode(errors="replace")) for name, value in found if value]
    counts = [int(value) for key, value in pairs if key == "n" and value.isdecimal()]
    return dict(pairs) | {"n": max(counts, default=1)}, [value for key, value in pairs if key == "model"]


def _json_fields(body: bytes, kind: Kind, strict: bool) -> tuple[dict[str, Any], list[object]]:
    if len(body) <= _MOST_VALUES or count_values(body) <= _MOST_VALUES:
        fields = _with_distinct_keys(body) if strict else as_object(body)
        return fields, [fields.get("model")]
    if kind.calls_a_model and _OBJECT.match(body):
        raise InputError(f"the body has more than {_MOST_VALUES:,} commas and brackets; split the request")
    return {}, []


def count_values(body: bytes) -> int:
    """Return a bound on the values in JSON. NumPy counts ten times as fast as `bytes.count`."""
    whole = np.frombuffer(body, np.uint8)
    pieces = (whole[start : start + 2**20] for start in range(0, len(body), 2**20))
    return sum(int(np.count_nonzero(piece == mark)) for piece in pieces for mark in b",[{")


def _with_distinct_keys(body: bytes) -> dict[str, Any]:
    if not _OBJECT.match(body):
        return {}
    try:
        fields = jiter.from_json(body.removeprefix(codecs.BOM_UTF8), catch_duplicate_keys=True)
    except ValueError as error:
        if "duplicate key" not in str(error):
            return {}
    else:
        if len({key.casefold() for key in fields}) == len(fields):
            return fields
    raise InputError("the body gives a key twice")


def _read_prompt(request: ModelRequest, fields: dict[str, Any], size: int, prefixes: bool) -> None:
    prompt = _Prompt(track_prefixes=prefixes and size >= _SHORTEST_CACHED)
    prompt.read([fields[key] for key in _PROMPT_KEYS if key in fields])
    if fields.get("cache_control"):  # at the top level, it stands for the whole prompt
        prompt.end_block(marked=True)
    request.prompt_tokens, request.prefixes = prompt.tokens, tuple(prompt.prefixes)
    request.marks_cache = prompt.has_marks and size >= _SHORTEST_CACHED
    unseen = prompt.attachments + sum(bool(fields[key]) for key in fields.keys() & _UNSEEN_KEYS)
    unseen += isinstance(fields.get("prompt"), dict)  # a stored template
    request.most_prompt_tokens = size - prompt.picture_bytes + unseen * _UNSEEN_TOKENS
    request.has_unseen_input, request.has_file = unseen > 0, prompt.has_file


def _read_settings(request: ModelRequest, fields: dict[str, Any]) -> None:
    tables = [fields, *objects_in([fields.get(key) for key in _SETTINGS_KEYS])]

    def counts(keys: tuple[str, ...]) -> list[int]:
        return [int(table[key]) for table in tables for key in table.keys() & keys if _is_count(table[key])]

    request.choices = max([1, *counts(_CHOICES_KEYS)])
    if isinstance(prompts := fields.get("prompt"), list):  # each is answered, unless they are token ids
        request.choices *= max(sum(type(each) is not int for each in prompts), 1)
    if request.generates_text and (limits := counts(_OUTPUT_LIMIT_KEYS)):
        request.max_output = max(limits) * request.choices
    request.background, request.tier = fields.get("background") is True, read_tier(fields)
    for tool in objects_in(fields.get("tools")):
        if tool.get("type") == "image_generation":
            request.image_model = as_name(tool.get("model")) or request.image_model


def _lacks_usage(path: str, fields: dict[str, Any]) -> bool:
    """OpenAI's completions report their usage in a stream only when they are asked to."""
    options = fields.get("stream_options") or {}
    streamed = fields.get("stream") is True and path.endswith("/completions")
    return streamed and isinstance(options, dict) and not options.get("include_usage")


def _with_usage(body: bytes, fields: dict[str, Any]) -> bytes:
    if "stream_options" not in fields and body.endswith(b"}"):
        return body[:-1] + b',"stream_options":{"include_usage":true}}'
    options = (fields.get("stream_options") or {}) | {"include_usage": True}
    return json.dumps(fields | {"stream_options": options}).encode()


class _Prompt:
    """Adds up the tokens of a prompt in any vendor's format, by walking its JSON in order."""

    def __init__(self, track_prefixes: bool) -> None:
        self.tokens = 0.0
        self.prefixes: list[Prefix] = []
        self.attachments, self.picture_bytes, self.has_file, self.has_marks = 0, 0, False, False
        self._track_prefixes, self._digest = track_prefixes, 0

    def read(self, parts: list[Any]) -> None:
        # A stack in place of recursion, since the nesting is the caller's. A tuple marks a block's end.
        stack = parts[::-1]
        while stack:
            part = stack.pop()
            if not part:
                continue
            if type(part) is str:
                self._add(part, len(part) / CHARACTERS_PER_TOKEN)
            elif type(part) is dict:
                self._read_block(part, stack)
            elif type(part) is list and type(part[0]) is int:  # a prompt may be given as token ids
                self.tokens += len(part)
            elif type(part) is list:
                stack += reversed(part)
            elif type(part) is tuple:
                self.end_block(*part)

    def end_block(self, marked: bool) -> None:
        self.has_marks |= marked
        is_listed = self.tokens >= _SHORTEST_CACHED and len(self.prefixes) < _MOST_PREFIXES
        if self._track_prefixes and (marked or is_listed):
            self.prefixes.append(Prefix(self._digest, self.tokens, marked))

    def _read_block(self, block: dict[str, Any], stack: list[Any]) -> None:
        if (marked := bool(block.get("cache_control") or block.get("cachePoint"))) or self._track_prefixes:
            stack.append((marked,))
        is_text = block.get("type") == "text"  # Anthropic's text documents also have a `data`
        for key, value in reversed(block.items()):
            if key in _ATTACHMENT_KEYS and type(value) is str and not is_text:
                self._attach(value)
            elif key == "images" and type(value) is list:  # Ollama's
                stack += [{"data": each} for each in value]
            elif key not in _LABEL_KEYS:
                stack.append(value)

    def _attach(self, data: str) -> None:
        self._add(data, _ATTACHMENT_TOKENS)
        self.attachments += 1
        if _PICTURE.match(data):
            self.picture_bytes += len(data)
        elif len(data) > _LONGEST_REFERENCE:
            self.has_file = True

    def _add(self, part: str, tokens: float) -> None:
        self.tokens += tokens
        if self._track_prefixes:
            self._digest = hash((self._digest, len(part), part[:_LONGEST_HASHED]))
