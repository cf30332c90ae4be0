"""Turns usage into dollars, with the user's prices or else those that genai-prices lists."""

from __future__ import annotations

import functools
import math
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from ldp_aimd._llm.routes import best_match
from ldp_aimd._llm.usage import Usage, library
from ldp_aimd_core.agents.checks import check_quantity
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, ModelPrice

_KEYS = ("input", "output", "cache_read", "cache_write", "request")
_HIGHEST_PRICE = 1000  # dollars for a million tokens; the dearest listed model takes 600
_DEARER_TIERS = ("priority", "fast", "ultrafast")
_REGIONAL_SURCHARGE = 1.1  # Anthropic's, for `inference_geo = "us"`, which genai-prices does not list

# Amounts by the keys above, or the name of a listed model whose price applies.
OwnPrice = Mapping[str, float] | str


@dataclass(frozen=True)
class Price:
    """What one model costs in one tier of service."""

    rates: ModelPrice | None = None
    factor: float = 1.0  # of the rates for tokens
    request: float = 0.0  # dollars for each call, or for each picture
    context_window: int | None = None
    own: bool = False  # the user has stated it

    def of(self, usage: Usage, requests: int = 1) -> float:
        rates = self._token_rates(usage.input)
        cache = {"cache_read_tokens": usage.cache_read, "cache_write_tokens": usage.cache_write}
        parts = {unit: count for unit, count in usage.details.items() if unit.endswith("_tokens")}
        if parts.keys() & rates.keys():
            try:
                tokens = self._ask(
                    {"input_tokens": usage.input, "output_tokens": usage.output} | cache | parts
                )
            except ValueError:  # the library refuses parts that overlap or exceed their total
                return self.at_most(usage, requests)
            return self._with_the_rest(tokens - self._fee, usage, requests)
        # Plain text is added up here, since the library takes half as long as forwarding a call does.
        plain = rates.get("input_tokens", 0.0)
        tokens = usage.input * plain + usage.output * rates.get("output_tokens", 0.0)
        tokens += sum(count * (rates.get(unit, plain) - plain) for unit, count in cache.items())
        return self._with_the_rest(max(tokens, 0.0), usage, requests)

    def at_most(self, usage: Usage, requests: int = 1, impossible: tuple[str, ...] = ()) -> float:
        """Price each token as the dearest kind of its direction, but for kinds that start as `impossible`."""
        given = generated = 0.0
        for unit, rate in self._token_rates(usage.input).items():
            if unit.startswith("output"):
                generated = max(generated, rate)
            elif not unit.startswith(impossible):
                given = max(given, rate)
        return self._with_the_rest(usage.input * given + usage.output * generated, usage, requests)

    def _token_rates(self, prompt: float) -> dict[str, float]:
        """Return the dollars for one token of each unit, which may depend on the length of the prompt."""
        return next(rates for start, rates in self._rates_by_prompt if prompt > start)

    @functools.cached_property
    def _rates_by_prompt(self) -> list[tuple[float, dict[str, float]]]:
        """The rates for a prompt that is longer than each length, with the longest first."""
        listed = vars(self.rates).items() if self.rates else ()
        units = {key: rate for key, rate in listed if key.endswith("_mtok") and rate is not None}
        starts = {tier.start for rate in units.values() for tier in getattr(rate, "tiers", ())}

        def from_start(start: float, rate: Any) -> float:
            reached = [tier.price for tier in getattr(rate, "tiers", ()) if start >= tier.start]
            return float(reached[-1] if reached else getattr(rate, "base", rate)) / 1e6

        return [
            (start, {key.replace("_mtok", "_tokens"): from_start(start, rate) for key, rate in units.items()})
            for start in sorted([-math.inf, *starts], reverse=True)
        ]

    def _with_the_rest(self, tokens: float, usage: Usage, requests: int) -> float:
        """Add searches, seconds and the like, and the fees for the call."""
        others = {unit: count for unit, count in usage.details.items() if not unit.endswith("_tokens")}
        return tokens * self.factor + (self._ask(others) if others else self._fee) + self.request * requests

    @functools.cached_property
    def _fee(self) -> float:
        """What the list charges for any call. Each sum from the library includes it."""
        return self._ask({})

    def _ask(self, counts: Mapping[str, float]) -> float:
        usage = library().Usage(**{unit: count for unit, count in counts.items() if count})
        return float(self.rates.calc_price(usage)["total_price"]) if self.rates else 0.0


def read_prices(table: object) -> dict[str, OwnPrice]:
    if not isinstance(table, Mapping):
        raise InputError(
            'must give a price for each model, as in { "my-model" = { input = 2.5, output = 10 } }'
        )
    prices = {}
    for pattern, price in table.items():
        with at(quoted(pattern)):
            prices[str(pattern)] = _read_price(price)
            if str(pattern).startswith("/") and list(price) != ["request"]:
                raise InputError("a path has only a price for each request, as in { request = 5 }")
    return prices


def _read_price(table: object) -> OwnPrice:
    if isinstance(table, str):
        if not any(seller.find_model(table) for seller in library().data_snapshot.get_snapshot().providers):
            raise InputError(f"no model {quoted(table)} is listed; give dollars, as in {{ input = 2.5 }}")
        return table
    if not isinstance(table, Mapping) or not table:
        raise InputError("must give dollars for a million tokens, as in { input = 2.5, output = 10 }")
    amounts = {}
    for key, value in table.items():
        if key not in _KEYS:
            raise InputError(f"unknown key {quoted(key)}{choices(str(key), _KEYS)}")
        with at(key):
            amounts[key] = check_quantity(value)
            if key != "request" and amounts[key] > _HIGHEST_PRICE:
                raise InputError(
                    f"is dollars for a million tokens, and no model costs {value:g}; the most is "
                    f"{_HIGHEST_PRICE}"
                )
    return amounts


class Prices:
    """The user's prices come first, except that the pattern "*" is only for models that nobody lists.

    A pattern that starts with a slash is for paths, and prices requests that call no model at once.
    """

    def __init__(self, own: Mapping[str, OwnPrice]) -> None:
        self._paths = {key: price for key, price in own.items() if key.startswith("/")}
        self._models = {key: price for key, price in own.items() if key != "*" and key not in self._paths}
        self._fallback = own.get("*")
        self._aliased = {price for price in own.values() if isinstance(price, str)}
        self._find = functools.lru_cache(1024)(self._look_up)
        library()  # now, so that the first call does not wait for it

    def of_path(self, path: str) -> Price | None:
        own = self._paths.get(best_match(self._paths, path) or "")
        return Price(request=own.get("request", 0.0), own=True) if isinstance(own, Mapping) else None

    def of_model(
        self, names: tuple[str, ...], tier: Mapping[str, str], vendor: str, url: str
    ) -> Price | None:
        """Find the price of the first of a model's names that has one."""
        return self._find(names, tuple(tier.items()), vendor, url, int(time.time() / 60))

    def _look_up(
        self, names: tuple[str, ...], tier: tuple[tuple[str, str], ...], vendor: str, url: str, minute: int
    ) -> Price | None:
        """`minute` only ages the cache, because prices change with the time of day and with newer data."""
        meant = [alias if isinstance(alias := self._own(name), str) else name for name in names]
        own = next((price for price in map(self._own, meant) if isinstance(price, Mapping)), None)
        model = _listed(meant, self._aliased, vendor, url)
        if own is None and model is None:
            if isinstance(self._fallback, str):
                model = _listed([self._fallback], self._aliased, vendor, url)
            else:
                own = self._fallback
        if own is not None:
            return _own_price(own, model, dict(tier))
        return _listed_price(model, dict(tier)) if model else None

    def _own(self, name: str) -> OwnPrice | None:
        return self._models.get(best_match(self._models, name) or "")


def _listed(names: list[str], aliased: set[str], vendor: str, url: str) -> ModelInfo | None:
    """Find who sells the model: by the address, else by the vendor's name, else by the model's name.

    A model that the user has named as an alias may be anyone's. The library's own search is of no use here,
    since it remembers every name that it is asked for, and these come from callers.
    """
    everyone = library().data_snapshot.get_snapshot().providers
    sellers = [each for each in everyone if re.match(each.api_pattern, url)]
    sellers += [each for each in everyone if each.id == {"bedrock": "aws"}.get(vendor, vendor)]
    for full_name in names:
        for name in dict.fromkeys([full_name, full_name.rpartition("/")[2]]):  # as in an ARN
            makers = [each for each in everyone if each.model_match and each.model_match.is_match(name)]
            for seller in (*sellers, *makers, *(everyone if full_name in aliased else ())):
                if model := seller.find_model(name, all_providers=everyone):
                    return model
    return None


def _listed_price(model: ModelInfo, tier: dict[str, str]) -> Price | None:
    """Return None for a dearer tier whose price is not listed."""
    now = datetime.now(UTC)
    rates = model.get_prices(now, tier)
    if any(name in _DEARER_TIERS for name in tier.values()) and rates == model.get_prices(now):
        return None
    factor = _REGIONAL_SURCHARGE if tier.get("inference_geo") == "us" else 1.0
    return Price(rates, factor, context_window=model.context_window)


def _own_price(own: Mapping[str, float], model: ModelInfo | None, tier: dict[str, str]) -> Price:
    """The list still gives the price of searches, and by how much a tier differs from the standard one."""
    amounts = {"input": 0.0, "output": 0.0, **own}
    request, factor = amounts.pop("request", 0.0), 1.0
    rates = {f"{key}_mtok": Decimal(str(amount)) for key, amount in amounts.items()}
    if model and (standard := _listed_price(model, {})):
        rates |= {key: rate for key, rate in vars(standard.rates).items() if "searches" in key}
        if (listed := _listed_price(model, tier)) and (usual := standard.of(Usage(1, 1))):
            factor = listed.of(Usage(1, 1)) / usual
    return Price(
        library().types.ModelPrice(**rates),
        factor,
        request,
        model.context_window if model else None,
        own=True,
    )
