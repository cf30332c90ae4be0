"""Works out what one call reserves of each resource, and what it is charged in the end.

A *rate* stands for the vendor's own limit. It reserves a forecast, and counts by the vendor's rule. A
*budget* is a resource that resets. It reserves the call's worst case, so that calls which run at the same
time cannot overspend it together, and it counts real use.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ldp_aimd._llm import vendors
from ldp_aimd._llm.endpoints import Kind
from ldp_aimd._llm.forecast import FIRST_GUESS
from ldp_aimd._llm.prices import OwnPrice, Price, Prices
from ldp_aimd._llm.request import CHARACTERS_PER_TOKEN, ModelRequest
from ldp_aimd._llm.usage import Report, Usage
from ldp_aimd._llm.vendors import Vendor
from ldp_aimd_core.model.error_text import quoted

# What a request that states no limit may generate. The text is the most that OpenAI, Anthropic and Gemini
# allow, the picture is the largest of gpt-image-1 twice over, and the speech is at its slowest speed.
_LONGEST_TEXT, _LARGEST_PICTURE, _SPEECH_TOKENS_PER_CHARACTER = 2**17, 2**14, 6
_BYTES_PER_SECOND = 1000  # of the most compressed speech
_CONTEXT_WINDOW = 2**20  # of a model whose own is not listed
# An answer may report more than its request showed, since vendors add to prompts and run tools. It is not
# believed beyond one context window more, or this many with tools, nor beyond this many dollars more.
_WINDOWS_WITH_TOOLS, _MOST_UNSEEN_DOLLARS = 16, 100.0


@dataclass(frozen=True, slots=True)
class Counting:
    """The user's settings for how calls are counted."""

    vendor: Vendor | None = None  # None tells it from each request's address
    expected_output: float = FIRST_GUESS
    output_weight: float = 1.0  # how many `tokens` an output token counts for at Bedrock
    stream_usage: bool = True  # whether to ask a stream for its usage
    prices: Mapping[str, OwnPrice] = field(default_factory=dict)


class Charge(NamedTuple):
    """Amounts by resource, for a resource that is a rate and for one that is a budget."""

    rates: Mapping[str, float]
    budgets: Mapping[str, float]


class Tariff:
    """Turns the usage of one request into amounts."""

    def __init__(
        self, request: ModelRequest, vendor: Vendor, origin: str, counting: Counting, prices: Prices
    ) -> None:
        self._request, self._vendor, self._origin = request, vendor, origin
        self._counting, self._prices = counting, prices
        self._requests = request.choices if request.kind in (Kind.IMAGES, Kind.INPUT) else 1  # of pictures
        self.price: Price | None = Price()  # None if the request may cost money, and has no price
        if request.path.endswith("/moderations"):  # OpenAI's are free, and need not name a model
            self.price = self._price_of(request.tier, request.model) or Price()
        elif request.kind.calls_a_model:
            self.price = self._price_of(request.tier, request.model)
        elif request.kind is Kind.OTHER:
            self.price = prices.of_path(request.path)

    @property
    def unbounded(self) -> bool:
        """Whether the worst case is only the most that a model can take, and so is far above the likely."""
        request = self._request
        states_no_limit = request.max_output is None and request.kind in (Kind.TEXT, Kind.IMAGES)
        return states_no_limit or request.has_file

    def how_to_price(self) -> str:
        request = self._request
        if not request.kind.calls_a_model:
            return (
                f"POST {quoted(request.path)} may cost money that no answer reports; to allow it, say what "
                f"one such request costs, as in prices.{quoted(request.path)} = {{ request = 5 }}"
            )
        subject = f"the model {quoted(request.model)}" if request.model else "a request that names no model"
        tier = " in the tier that the request asks for" * bool(self._price_of({}, request.model))
        key = f"prices.{quoted(request.model or '*')}"
        return (
            f'{subject} has no known price{tier}; name the model behind it, as in {key} = "gpt-4o", or give '
            f"dollars for a million tokens, as in {key} = {{ input = 2.5, output = 10 }}, or for each call "
            "or picture, as in { request = 0.04 }"
        )

    def counted(self, usage: Usage, dollars: float) -> Charge:
        """Return the charge for a usage that is known."""
        rates = vendors.counted_tokens(self._vendor, self._request, usage, self._counting.expected_output)
        rates["tokens"] += (self._counting.output_weight - 1) * usage.output
        return Charge(rates | {"requests": 1, "usd": dollars}, _real_use(usage, dollars))

    def held(self, expected: Usage, dollars: float) -> Mapping[str, float]:
        """Return what rates reserve. Of `tokens`, Bedrock holds the whole limit until the call ends."""
        rates = self.counted(expected, dollars).rates
        if self._vendor == "bedrock" and (limit := self._request.max_output):
            most = expected._replace(output=max(expected.output, limit / self._counting.output_weight))
            return {**rates, "tokens": self.counted(most, 0.0).rates["tokens"]}
        return rates

    def likely_dollars(self, usage: Usage) -> float:
        usage = usage._replace(details={**self._shown_units(), **usage.details})
        return self.price.of(usage, self._requests) if self.price else 0.0

    def worst_case(self, given: float, answering_model: str | None) -> Mapping[str, float]:
        """Return what a budget reserves.

        `given` is the forecast of the input. `answering_model` is the name that such calls were last answered
        under, which may have a higher price than the name in the request.
        """
        request, usage = self._request, self._most_usage(given)
        prices = [self.price]
        if answering_model not in (None, request.model):
            prices.append(self._price_of(request.tier, answering_model, request.model))
        impossible: tuple[str, ...] = () if request.marks_cache else ("cache_write_1h",)
        if not (request.has_unseen_input or request.has_file):
            impossible += ("input_audio", "input_image", "input_video")
        dollars = [price.at_most(usage, self._requests, impossible) for price in prices if price]
        return _real_use(usage, max(dollars, default=0.0))

    def least(self, given: float) -> Mapping[str, float]:
        """Return what a budget must have left for an unbounded call: its prompt, and any stated output."""
        usage = Usage(given, self._request.max_output or 0.0)
        return _real_use(usage, self.likely_dollars(usage))

    def dollars(self, report: Report) -> float | None:
        """Price what an answer reports. Return None if a part of it has no price."""
        request, total = self._request, 0.0
        tier = request.tier | report.tier
        # The answer's name comes first, since an Azure deployment may be named after another model.
        own = self._price_of(tier, report.model, request.model)
        if report.dollars is not None and not (own and own.own):
            return report.dollars
        for model, usage in report.parts:
            if model is None:
                price = own or self.price
            else:  # another model may have served a part in the standard tier
                price = self._price_of(tier, model) or self._price_of({}, model)
            if price is None:
                return None
            total += price.of(usage, 0)
        if not total and request.kind in (Kind.SPEECH, Kind.TRANSCRIPTION):
            return None  # sound is priced by the token, the second or the character, and this was another
        return total + (own.request * self._requests if own else 0.0)

    def is_believable(self, usage: Usage, dollars: float) -> bool:
        most, request = self._most_usage(0.0), self._request
        windows = _WINDOWS_WITH_TOOLS if request.has_unseen_input else 1
        if usage.input > most.input + windows * self._context_window():
            return False
        if usage.output > most.output + windows * _LONGEST_TEXT:
            return False
        return (
            dollars <= _MOST_UNSEEN_DOLLARS
            or dollars <= _MOST_UNSEEN_DOLLARS + self.worst_case(0, None)["usd"]
        )

    def _price_of(self, tier: Mapping[str, str], *names: str | None) -> Price | None:
        return self._prices.of_model(tuple(filter(None, names)), tier, self._vendor, self._origin)

    def _context_window(self) -> int:
        return (self.price and self.price.context_window) or _CONTEXT_WINDOW

    def _most_usage(self, given: float) -> Usage:
        request, window = self._request, self._context_window()
        shown = min(request.most_prompt_tokens, window) if request.has_file else request.most_prompt_tokens
        units, output = self._shown_units(), 0.0
        if request.max_output is not None:
            output = request.max_output
        elif request.kind in (Kind.TEXT, Kind.TRANSCRIPTION):
            output = min(window, _LONGEST_TEXT) * request.choices
        elif request.kind is Kind.IMAGES:
            output = _LARGEST_PICTURE * request.choices
        elif request.kind is Kind.SPEECH:
            output = units["input_characters"] * _SPEECH_TOKENS_PER_CHARACTER
        return Usage(max(shown, given), output, details=units)

    def _shown_units(self) -> dict[str, float]:
        """Return the units other than tokens that the request itself shows, or bounds."""
        request = self._request
        if request.kind is Kind.SPEECH:
            return {"input_characters": request.prompt_tokens * CHARACTERS_PER_TOKEN}
        if request.kind is Kind.TRANSCRIPTION:
            seconds = request.most_prompt_tokens / _BYTES_PER_SECOND
            return {"audio_seconds": seconds, "input_audio_seconds": seconds}
        return {}


def _real_use(usage: Usage, dollars: float) -> dict[str, float]:
    tokens = {
        "tokens": usage.input + usage.output,
        "input_tokens": usage.input,
        "output_tokens": usage.output,
    }
    return tokens | {"requests": 1, "usd": dollars}
