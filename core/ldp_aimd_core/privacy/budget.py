"""A privacy budget as its owner states it, and the checks on its settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.privacy.gaussian import gaussian_delta

if TYPE_CHECKING:
    from os import PathLike

Scope = Literal["lifetime", "event"]
Mechanism = Literal["gaussian", "laplace"]
T = TypeVar("T")

# By default a budget is cut into this many releases, which an agent spends on about three readings.
DEFAULT_RELEASES, _READINGS = 100, 3
MAX_RELEASES = 10**12
# Within these, no square or sum in the accounting overflows or vanishes.
_SMALLEST, _LARGEST = 1e-100, 1e100
SECRETS = ("factor", "sensitivity", "range")
_AUTOMATIC: Any = None  # the mechanism then follows from the other settings


@dataclass(frozen=True, kw_only=True)
class Budget:
    """How much anyone who sees all that an agent sends may learn about its cost.

    One of `factor`, `sensitivity` and `range` says what is hidden, and `epsilon` how well.

    Attributes:
        epsilon: In lifetime scope, the total over all resources. In event scope, per resource and event.
        delta: Likewise. Laplace noise needs none.
        factor: Hides the difference between weights, or marginal costs, that are within this factor.
        sensitivity: The difference in marginal cost to hide: one number, or one for each resource.
        range: (low, high) to clip marginal costs to, which hides every cost.
        scope: "lifetime", or "event" for the paper's mechanism, whose total grows without end.
        mechanism: "gaussian" or "laplace". The default is Gaussian in event scope, as in the paper.
            Otherwise it is the one that adds less noise.
        releases: How many parts a lifetime budget is cut into, for each resource. Setting it keeps some
            of them for a later change of cost.
        renew: Makes a lifetime budget one per period, such as "24h" or a number of seconds.
        ledger: The file that keeps what was spent across restarts.
    """

    epsilon: float
    delta: float | None = None
    factor: float | None = None
    sensitivity: float | Mapping[str, float] | None = None
    range: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None
    scope: Scope = "lifetime"
    mechanism: Mechanism = _AUTOMATIC
    releases: int | None = None
    renew: str | float | None = None
    ledger: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        _choose("scope", self.scope, "lifetime", "event")
        if sum(getattr(self, key) is not None for key in SECRETS) != 1:
            raise InputError(
                "privacy: say what to hide, with one of factor (as in factor = 1.25), sensitivity (the "
                "difference in marginal cost to hide) or range (the marginal costs to clip to); "
                "and not both of any two"
            )
        if self.mechanism is _AUTOMATIC:
            object.__setattr__(self, "mechanism", _best_mechanism(self))
        _choose("mechanism", self.mechanism, "gaussian", "laplace")
        settled = {
            "epsilon": _number("epsilon", self.epsilon, 1e-6, 1e6),
            "factor": _factor(self.factor),
            "delta": _delta(self.delta, self.mechanism),
            "sensitivity": _each("sensitivity", self.sensitivity, _sensitivity),
            "range": _each("range", self.range, _range),
            "releases": _releases(self.releases),
            "renew": _renew(self.renew),
        }
        for field, value in settled.items():
            object.__setattr__(self, field, value)
        if self.ledger is not None and not (
            self.ledger if isinstance(self.ledger, str) else hasattr(self.ledger, "__fspath__")
        ):
            raise InputError(f"privacy.ledger: must be the path of a file, not {self.ledger!r:.40}")
        if self.scope == "event":
            _check_event_scope(self)

    def __hash__(self) -> int:
        fields = vars(self).values()
        return hash(tuple(frozenset(field.items()) if isinstance(field, dict) else field for field in fields))

    def check(self, resources: Sequence[str]) -> None:
        """Raise InputError unless the budget covers exactly these resources, those that the cost names."""
        for key, table in ("sensitivity", self.sensitivity), ("range", self.range):
            if not isinstance(table, Mapping):
                continue
            for name in table:
                if name not in resources:
                    raise InputError(
                        f'privacy.{key}: the cost does not name "{name}" (it names {", ".join(resources)})'
                    )
            for name in resources:
                if name not in table:
                    raise InputError(f'privacy.{key}: the cost names "{name}", so add a {key} for it')


def range_of(budget: Budget, resource: str) -> tuple[float, float] | None:
    return budget.range[resource] if isinstance(budget.range, Mapping) else budget.range


def sensitivity_of(budget: Budget, resource: str) -> float:
    """Return the sensitivity in the unit of what is released: a marginal cost, or its logarithm."""
    if budget.factor is not None:
        return math.log(budget.factor)
    if budget.sensitivity is not None:
        return budget.sensitivity[resource] if isinstance(budget.sensitivity, Mapping) else budget.sensitivity
    bounds = range_of(budget, resource)
    assert bounds is not None
    return bounds[1] - bounds[0]


def _best_mechanism(budget: Budget) -> Mechanism:
    """Laplace noise is the smaller for a few readings, and Gaussian noise for many. It needs a delta."""
    if budget.scope == "event":
        return "gaussian"  # as in the paper
    if (delta := _delta(budget.delta, "laplace")) is None:
        return "laplace"
    table = budget.range if budget.sensitivity is None else budget.sensitivity
    resources = max(len(table), 1) if isinstance(table, Mapping) else 1
    readings = (_releases(budget.releases) or (1 if budget.factor else _READINGS)) * resources
    # Gaussian noise is the smaller if it meets the budget at the deviation that Laplace noise would need.
    epsilon = _number("epsilon", budget.epsilon, 1e-6, 1e6)
    ratio = epsilon / math.sqrt(2 * readings)
    return "gaussian" if gaussian_delta(ratio, epsilon / ratio - ratio / 2) < delta else "laplace"


def _check_event_scope(budget: Budget) -> None:
    if budget.factor is not None:
        raise InputError('privacy.factor: it goes with a lifetime budget; drop scope = "event"')
    for key in "releases", "renew":
        if getattr(budget, key) is not None:
            raise InputError(f'privacy.{key}: event scope never runs out (drop {key}, or scope = "event")')
    if budget.mechanism == "gaussian" and budget.epsilon > 1:
        raise InputError(
            "privacy.epsilon: event scope's Gaussian formula is unproven above 1 "
            '(lower epsilon, or use mechanism = "laplace" or scope = "lifetime")'
        )


def _choose(key: str, value: object, one: str, other: str) -> None:
    if value not in (one, other):
        raise InputError(f'privacy.{key}: must be "{one}" or "{other}", not {value!r:.40}')


def _number(key: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value < low or not value <= high:
        raise InputError(f"privacy.{key}: must be a number from {low:g} to {high:g}, not {value!r:.40}")
    return float(value)


def _delta(value: Any, mechanism: Mechanism) -> float | None:
    if value is not None and value != 0:
        return _number("delta", value, _SMALLEST, 0.999)
    if mechanism == "gaussian":
        raise InputError(
            "privacy.delta: Gaussian noise needs a delta above 0, such as 1e-5 (Laplace noise needs none)"
        )
    return None


def _factor(value: Any) -> float | None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Real) or not 1 < float(value) <= _LARGEST
    ):
        raise InputError(
            f"privacy.factor: must be a number above 1, such as 1.25 to hide a quarter, not {value!r:.40}"
        )
    return None if value is None else float(value)


def _each(key: str, value: Any, read: Callable[[str, Any], T]) -> T | dict[str, T] | None:
    if isinstance(value, Mapping):
        return {name: read(f"{key}.{name}", item) for name, item in value.items()}
    return None if value is None else read(key, value)


def _sensitivity(key: str, value: Any) -> float:
    return _number(key, value, _SMALLEST, _LARGEST)


def _range(key: str, value: Any) -> tuple[float, float]:
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = (_number(key, end, -_LARGEST, _LARGEST) for end in value)
        if high - low >= _SMALLEST:
            return low, high
    raise InputError(f"privacy.{key}: must be [low, high] with low below high, not {value!r:.40}")


def _releases(value: Any) -> int | None:
    if value is None:
        return None
    if not _number("releases", value, 1, MAX_RELEASES).is_integer():
        raise InputError(f"privacy.releases: must be a whole number, not {value!r}")
    return int(value)


def _renew(value: Any) -> float | None:
    try:
        return None if value is None else seconds(value)
    except InputError as error:
        raise InputError(f"privacy.renew: {error}") from None
