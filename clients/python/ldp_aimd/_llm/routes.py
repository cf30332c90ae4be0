"""Chooses the pools that a call must pass, by the name of its model."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase

from ldp_aimd._gate.pool import Pool
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

# What vendors limit by the minute. A call is also charged `calls` (those in flight) and `usd`.
RATE_RESOURCES = ("requests", "tokens", "input_tokens", "output_tokens")
RESOURCES = (*RATE_RESOURCES, "calls", "usd")


class Routes:
    """Maps patterns of model names, such as "gpt-4o*", to pools. The most specific pattern wins."""

    def __init__(self, pools: Mapping[str, Sequence[Pool]]) -> None:
        self._pools = pools
        self.depend_on_the_model = any(route != pools.get("*") for route in pools.values())
        self._best_match = functools.lru_cache(256)(functools.partial(best_match, pools))
        self._own: dict[str, list[Pool]] = {}
        self._known_for: list[object] = []
        self._all_pools = list(dict.fromkeys(pool for route in pools.values() for pool in route))

    def pattern_for(self, model: str | None) -> str:
        if model is None:
            return "*"
        if (pattern := self._best_match(model)) is None:
            known = ", ".join(map(quoted, self._pools))
            raise InputError(
                f'the model {quoted(model)} has no pool; add it, or "*" for all others, beside {known}'
            )
        return pattern

    def pools(self, pattern: str) -> Sequence[Pool]:
        """Return a route's pools. Without a "*" route, a request that names no model counts in every pool."""
        return self._pools.get(pattern, self._all_pools)

    def has_rate(self, resource: str) -> bool:
        """Return whether any pool limits this resource by a rate, or may turn out to."""
        limits = (pool.limits for pool in self._all_pools)
        return any(not each or (resource in each and each[resource].per) for each in limits)

    def own_pools(self, pattern: str) -> list[Pool]:
        """Return the pools that stand for the vendor's rate limit on these models.

        That leaves out a pool without such a rate, like a spending limit. It also leaves out one that other
        models pass on top of a pool of their own, since it stands for a limit across models.
        """
        if (limits := [pool.limits for pool in self._all_pools]) != self._known_for:
            self._own, self._known_for = {}, list(limits)
        if pattern not in self._own:
            route = _with_rates(self._pools.get(pattern, ()))
            others = [_with_rates(other) for other in self._pools.values()]
            shared = {pool for other in others if not set(other) <= set(route) for pool in other}
            self._own[pattern] = [pool for pool in route if pool not in shared]
        return self._own[pattern]


def budgets_of(pool: Pool) -> set[str]:
    """Return the resources of a model that are budgets in this pool."""
    return {name for name, limit in pool.limits.items() if limit.resets and name in RESOURCES}


def best_match(patterns: Iterable[str], model: str) -> str | None:
    """Case does not count, since some vendors take a name in any."""
    matches = [each for each in patterns if each == model or fnmatchcase(model.lower(), each.lower())]
    return max(matches, key=lambda pattern: (len(pattern.replace("*", "")), "*" not in pattern), default=None)


def _with_rates(pools: Sequence[Pool]) -> list[Pool]:
    return [
        pool
        for pool in pools
        if any(each.per and name in RATE_RESOURCES for name, each in pool.limits.items())
    ]
