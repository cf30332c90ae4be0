"""The limit on each resource of a quota pool, as the pools file states it."""

from typing import Any

from ldp_aimd_core.agents.checks import check_capacity
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.limit import WINDOW_BURST, Limit
from ldp_aimd_core.model.wall_clock import PERIODS
from ldp_aimd_services.config.section import Section, flag, one_of

_LEAST_BURST_SECONDS = 0.001  # an event loop's timers are no finer


def read_limit(name: str, resource: Section) -> Limit:
    capacity = resource.need("capacity", check_capacity, "1000")
    in_flight, resets = resource.get("in_flight", flag), resource.get("resets", one_of(*PERIODS))
    if in_flight and resets:
        raise resource.error("a resource is either in_flight or resets; for both limits, add a second one")
    if not (in_flight or resets):
        limit = _rate(name, capacity, resource)
        if limit.burst < limit.rate * _LEAST_BURST_SECONDS * (1 - 1e-9):
            raise resource.error(
                f"the burst refills in {limit.burst / limit.rate:.3g}s, which is less than a millisecond, so "
                "most of the quota would be lost; raise burst (an amount, not a time)"
            )
        return limit
    for key in resource.values.keys() & {"per", "burst", "window"}:
        raise resource.error(
            f"a resource that {'is in_flight' if in_flight else 'resets'} does not refill, so it has no "
            f"{key}; remove it, or add a second resource for the rate"
        )
    return Limit(name, capacity, in_flight=bool(in_flight), resets=resets or "")


def _rate(name: str, capacity: float, resource: Section) -> Limit:
    per, window = resource.get("per", period), resource.get("window", period)
    burst = resource.get("burst", check_capacity)
    if burst == 0:
        raise resource.error(
            "a burst of 0 would let no call through; give at least the size of one call, or leave it out"
        )
    if per and window:
        raise resource.error("give per for a rate or window for a limit in any window, and not both")
    if burst and not window:
        return Limit(name, capacity, per or 1.0, burst)
    if not (span := window or per):
        raise resource.error(
            f'say what the capacity of {capacity:,.10g} is for: add per = "1s" or per = "1m" for a rate, '
            'resets = "month" for a budget, or in_flight = true for calls that run at once'
        )
    # A window holds the burst and what refills meanwhile, so those two share the capacity.
    if burst and burst >= capacity > 0:
        raise resource.error("under a window the burst comes out of the capacity, so it must be smaller")
    return Limit(name, capacity, span, burst or WINDOW_BURST * capacity or 1.0, window=True)


def period(value: Any) -> float:
    length = seconds(value)
    if length > limits.PERIOD:
        raise InputError(f"{quoted(value)} is longer than the limit of {limits.PERIOD // 86400} days")
    return length
