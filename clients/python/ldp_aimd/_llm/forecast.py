"""Predicts what a call will use from what like calls have used.

A limit such as `max_tokens` is often fifty times the use, and a cached prompt is free at some vendors, so
reserving what a request states would leave most of a rate idle. Every call is settled at its true usage.
A forecast therefore only has to be right on average. Budgets do not rely on it.
"""

import time
from collections.abc import Hashable
from typing import Generic, TypeVar

from ldp_aimd._llm.request import ModelRequest
from ldp_aimd._llm.usage import Usage

T = TypeVar("T")

# The output that is assumed until a first answer has come. Too low a guess gets calls refused, and too high
# a guess only delays them, so it is about twice the mean of the Azure conversation trace.
FIRST_GUESS = 512
_SAMPLES_IN_MEAN = 20
# A sample counts for at most this many times the mean so far, or the first guess if that is more. One odd
# call could otherwise make later ones too large to pass, and then no answer would ever correct the mean.
_LARGEST_STEP = 4
_LONG_PROMPT = 2048
_CACHE_SECONDS = 300.0  # the shortest time for which Anthropic keeps a prompt after its last use


class Recent(Generic[T]):
    """A mapping that forgets its oldest entries, since its keys come from callers. Threads may share it."""

    def __init__(self, size: int = 4096) -> None:
        self._size = size
        self._new: dict[Hashable, T] = {}
        self._old: dict[Hashable, T] = {}

    def get(self, key: Hashable) -> T | None:
        return self._new.get(key, self._old.get(key))

    def put(self, key: Hashable, value: T) -> None:
        if len(self._new) >= self._size:
            self._old, self._new = self._new, {}
        self._new[key] = value

    def pop(self, key: Hashable) -> T | None:
        return self._new.pop(key, self._old.pop(key, None))


class Forecast:
    """Keeps moving means by model and size class, and knows which prompts the vendor has cached."""

    def __init__(self, first_guess: float = FIRST_GUESS) -> None:
        self._first_guess = first_guess
        self._means: Recent[tuple[float, int]] = Recent()  # each with its number of samples
        self._cached_until: Recent[float] = Recent()  # by model and digest

    def expected(self, request: ModelRequest, caches_unasked: bool = False) -> tuple[Usage, bool]:
        """Return the usage to expect, and whether it is a guess that the next answers will correct."""
        scale = self._mean(*_input_key(request))
        given, seen = request.prompt_tokens * (1.0 if scale is None else scale), self.seen_share(request)
        if not request.has_unseen_input:
            given = min(given, request.most_prompt_tokens)
        hit_rate = self._mean(*_cache_key(request, seen))
        if hit_rate is None:
            hit_rate = float(seen > 0 and (request.marks_cache or caches_unasked))
        output, samples = 0.0, _SAMPLES_IN_MEAN
        if request.generates_text:
            output, samples = self._means.get(_output_key(request)) or (self._first_guess, 0)
            # The mean of a few answers may be far too low, not least because short answers end first.
            output *= 1 + 1 / samples - 1 / _SAMPLES_IN_MEAN if samples else 1
        generated = output * request.choices
        if request.max_output is not None:
            generated = min(generated, request.max_output)
        # Another call may be about to put this prompt in the cache.
        guessed = samples < _SAMPLES_IN_MEAN or scale is None or (request.marks_cache and not seen)
        return Usage(given, generated, min(given * (seen or 1.0) * hit_rate, given)), guessed

    def learn_input(self, request: ModelRequest, usage: Usage, seen: float) -> None:
        """`seen` is what `seen_share` gave when the request was sent."""
        if request.prompt_tokens and usage.input:
            self._add(usage.input / request.prompt_tokens, *_input_key(request))
            self._add(usage.cache_read / usage.input / (seen or 1.0), *_cache_key(request, seen))
        if usage.cache_read or usage.cache_write or not request.marks_cache:
            self.remember_prompt(request, seen)

    def remember_prompt(self, request: ModelRequest, seen: float) -> None:
        marks, until = request.marks_cache, time.monotonic() + _CACHE_SECONDS
        for prefix in request.prefixes:
            if prefix.marked if marks else prefix.tokens + 1 >= seen * request.prompt_tokens:
                self._cached_until.put((request.model, prefix.digest), until)

    def learn_output(self, request: ModelRequest, output: float) -> None:
        self._add(output / request.choices, *_output_key(request), first_guess=self._first_guess)

    def learn_text(self, request: ModelRequest, text_tokens: int, output: float) -> None:
        """`text_tokens` is what the answer's text suggested, and `output` is what it then reported."""
        self._add(output / text_tokens, "text", request.model)

    def output_of_text(self, request: ModelRequest, text_tokens: int) -> float:
        """Estimate the output of an answer that ended before it reported its usage."""
        return text_tokens * (self._mean("text", request.model) or 1.0)

    def seen_share(self, request: ModelRequest) -> float:
        """Return the share of the prompt that the vendor has lately been sent, and so may have cached."""
        for prefix in reversed(request.prefixes):
            if (self._cached_until.get((request.model, prefix.digest)) or 0.0) > time.monotonic():
                return prefix.tokens / (request.prompt_tokens or 1)
        return 0.0

    def _mean(self, *key: Hashable) -> float | None:
        found = self._means.get(key)
        return None if found is None else found[0]

    def _add(self, sample: float, *key: Hashable, first_guess: float = 1.0) -> None:
        mean, samples = self._means.get(key) or (0.0, 0)
        sample = min(sample, _LARGEST_STEP * max(mean, first_guess))
        samples = min(samples + 1, _SAMPLES_IN_MEAN)
        self._means.put(key, (mean + (sample - mean) / samples, samples))


def _output_key(request: ModelRequest) -> tuple[Hashable, ...]:
    return "output", request.model, _size_class(request.max_output)


def _input_key(request: ModelRequest) -> tuple[Hashable, ...]:
    """Long texts differ from our estimate only by the tokenizer. To a short one the vendor may add much."""
    if request.has_unseen_input:
        return "unseen input", request.model, request.has_file, _size_class(request.prompt_tokens)
    return "input", request.model, _size_class(min(request.prompt_tokens, _LONG_PROMPT))


def _cache_key(request: ModelRequest, seen: float) -> tuple[Hashable, ...]:
    """A prompt that we have not seen may still be in the cache, if another replica has sent it."""
    return "cache", request.model, request.marks_cache, "seen" if seen else _size_class(request.prompt_tokens)


def _size_class(tokens: float | None) -> int | None:
    return None if tokens is None else int(tokens).bit_length()
