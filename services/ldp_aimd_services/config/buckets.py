"""The limit on each resource of a quota pool, as the pools file states it."""

from typing import Any

from ldp_aimd_core.agents.checks import check_capacity
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.wall_clock import PERIODS
from ldp_aimd_services.config.section import Section, flag, one_of

# Under a `window`, this part of the capacity is the burst unless the file gives one.
_WINDOW_BURST = 0.1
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
    burst, window = resource.get("burst", check_capacity), resource.get("window", period)
    if burst == 0:
        raise resource.error(
            "a burst of 0 would let no call through; give at least the size of one call, or use window in "
            'place of per for "at most so much in any window"'
        )
    if window is None:
        return Limit(name, capacity, resource.get("per", period) or 1.0, burst or capacity or 1.0)
    if "per" in resource:
        raise resource.error("give per for a rate or window for a limit in any window, and not both")
    if not capacity:
        return Limit(name, 0.0, window, burst or 1.0, window=True)
    # A window holds the burst and what refills meanwhile, so those two share the capacity.
    burst = burst or max(_WINDOW_BURST * capacity, 1.0 if capacity >= 2 else 0.0)
    if burst >= capacity:
        raise resource.error("under a window the burst comes out of the capacity, so it must be smaller")
    return Limit(name, capacity - burst, window, burst, window=True)


def default_burst_note(resource: Section, limit: Limit) -> str | None:
    """Warn of a bucket that lets twice its capacity through in one period, unless the file asks for that."""
    if "burst" in resource or "window" in resource or limit.per <= 1 or not limit.capacity:
        return None
    return (
        f"{limit.name} has no burst, so up to {2 * limit.capacity:,.10g} may pass within {limit.per:,.10g} "
        f"s. If the limit is {limit.capacity:,.10g} in any such window, write window in place of per; "
        "if not, give a burst"
    )


def period(value: Any) -> float:
    length = seconds(value)
    if length > limits.PERIOD:
        raise InputError(f"{quoted(value)} is longer than the limit of {limits.PERIOD // 86400} days")
    return length
