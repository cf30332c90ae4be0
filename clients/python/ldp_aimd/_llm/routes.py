"""Chooses the pools that a call must pass, by the name of its model."""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple, Protocol

from ldp_aimd._gate.gate import Revise
from ldp_aimd._gate.permits import Amounts, Permit
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

# What vendors limit by the minute. A call is also charged `calls` (those in flight) and `usd`.
RATE_RESOURCES = ("requests", "tokens", "input_tokens", "output_tokens")
RESOURCES = (*RATE_RESOURCES, "calls", "usd")


class Pool(Protocol):
    """A quota pool as a call to a model sees it, through an embedded agent or through an agent service."""

    name: str

    def rates(self) -> Mapping[str, float | None]:
        """Each resource's capacity a second: 0 if it does not refill, and None if the pool does not say.

        It is empty until the pool has been reached, and never blocks.
        """

    def reach(self, timeout: float | None) -> None:
        """Wait until `rates` is known."""

    async def reach_async(self, timeout: float | None) -> None: ...

    def acquire(
        self, amounts: Amounts, timeout: float | None, priority: float, revise: Revise | None
    ) -> Permit: ...

    async def acquire_async(
        self,
        amounts: Amounts,
        timeout: float | None,
        priority: float,
        revise: Revise | None,
        caller: str | None,
    ) -> Permit: ...

    def retry_after(self, amounts: Amounts) -> float:
        """Say in how many seconds a call that has just been refused is worth trying again."""

    def throttled(self, retry_after: float | None) -> None: ...


class _Plan(NamedTuple):
    in_order: list[Pool]
    own: list[Pool]


class Routes:
    """Maps patterns of model names, such as "gpt-4o*", to pools. The most specific pattern wins."""

    def __init__(self, pools: Mapping[str, Sequence[Pool]]) -> None:
        self._pools = pools
        self._plans: dict[str, _Plan] = {}
        self._planned_for: list[object] = []
        self._all_pools = list(dict.fromkeys(pool for route in pools.values() for pool in route))

    def pattern_for(self, model: str | None) -> str:
        if model is None:
            return "*"
        if (pattern := best_match(self._pools, model)) is None:
            known = ", ".join(map(quoted, self._pools))
            raise InputError(
                f'the model {quoted(model)} has no pool; add it, or "*" for all others, beside {known}'
            )
        return pattern

    def pools(self, pattern: str) -> list[Pool]:
        """Return a route's pools in the order in which a call should wait for them.

        The vendor's rate comes last, so that a call leaves at the moment when that pool lets it through.
        """
        return self._plan(pattern).in_order

    def own_pools(self, pattern: str) -> list[Pool]:
        """Return the pools that stand for the vendor's rate limit on these models.

        That leaves out a pool without such a rate, like a spending limit. It also leaves out one that other
        models pass on top of a pool of their own, since it stands for a limit across models.
        """
        return self._plan(pattern).own

    def _plan(self, pattern: str) -> _Plan:
        if (rates := [pool.rates() for pool in self._all_pools]) != self._planned_for:
            self._plans, self._planned_for = {}, list(rates)
        if (plan := self._plans.get(pattern)) is None:
            route = _with_rates(self._pools.get(pattern, ()))
            others = [_with_rates(other) for other in self._pools.values()]
            shared = {pool for other in others if not set(other) <= set(route) for pool in other}
            own = [pool for pool in route if pool not in shared]
            # Without a "*" route, a request that names no model counts in every pool.
            pools = self._pools.get(pattern, self._all_pools)
            plan = _Plan(sorted(pools, key=lambda pool: (_has_rates(pool), pool in own)), own)
            self._plans[pattern] = plan
        return plan


def budgets_of(pool: Pool) -> set[str]:
    """Return the resources of a model that are budgets in this pool: they neither refill nor are slots."""
    return {
        name for name, rate in pool.rates().items() if rate == 0 and name in RESOURCES and name != "calls"
    }


def best_match(patterns: Iterable[str], model: str) -> str | None:
    matches = [pattern for pattern in patterns if pattern == model or fnmatchcase(model, pattern)]
    return max(matches, key=lambda pattern: (len(pattern.replace("*", "")), "*" not in pattern), default=None)


def _has_rates(pool: Pool) -> bool:
    rates = pool.rates()
    return any(rates.get(resource, 0) != 0 for resource in RATE_RESOURCES)


def _with_rates(pools: Sequence[Pool]) -> list[Pool]:
    return [pool for pool in pools if _has_rates(pool)]
