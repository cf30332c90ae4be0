"""The permit that a caller gets for a call, and the checks of a call's arguments."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Self

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError

Amounts = Mapping[str, float]


class Granted:
    """What stands behind a permit. This one counts nothing, as in shadow mode without a pool."""

    __slots__ = ()

    def settle(self, reserved: Amounts, used: Amounts, label: str, estimated: bool) -> None:
        """Count the call and free its slots, or raise InputError and do neither."""

    def release(self) -> None:
        """Free the call's slots. It may be called more than once."""


class Permit:
    """The right to make one call.

    Settle it when you know what the call took; if you don't, it took `amounts`. Slots for calls in flight are
    held until it is settled or released, or until a `with` block around it ends.
    """

    __slots__ = ("_amounts", "_granted", "_unsettled")

    def __init__(self, amounts: Amounts, granted: Granted) -> None:
        self._amounts, self._granted = dict(amounts), granted
        self._unsettled = [True]  # it is emptied in one step, so that of two threads only one settles

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def __repr__(self) -> str:
        return f"ldp_aimd.Permit({self._amounts})"

    @property
    def amounts(self) -> dict[str, float]:
        """The amounts that were reserved."""
        return dict(self._amounts)

    def settle(self, amounts: Amounts) -> None:
        """Say what the call really took, less or more. A resource that is left out took what was reserved."""
        settle(self, amounts)

    def release(self) -> None:
        """Give back the slots of a call that has ended. The permit can still be settled afterwards."""
        self._granted.release()


def settle(permit: Permit, amounts: Amounts, label: str = "", estimated: bool = False) -> None:
    """Settle a permit. The bill also takes what the call was, and whether the amounts are an estimate."""
    amounts = check_amounts(amounts)
    try:
        permit._unsettled.pop()
    except IndexError:
        raise InputError("this permit has been settled already") from None
    try:
        permit._granted.settle(permit._amounts, amounts, label, estimated)
    except InputError:
        permit._unsettled.append(True)
        raise


def give_back(permits: Sequence[Permit]) -> None:
    """Settle the permits of a call that will not be made."""
    for permit in permits:
        permit.settle(dict.fromkeys(permit.amounts, 0.0))


def check_retry_after(retry_after: float | None) -> float:
    if retry_after is not None and not _is_amount(retry_after):
        raise InputError(f"retry_after: must be a number of seconds, 0 or more, not {quoted(retry_after)}")
    return float(retry_after or 0)


def check_amounts(amounts: object) -> dict[str, float]:
    if type(amounts) is not dict and not isinstance(amounts, Mapping):
        raise InputError(
            f'amounts: must give a number for each resource, as in {{"tokens": 400}}, not {quoted(amounts)}'
        )
    checked = {}
    for resource, amount in amounts.items():
        if not _is_amount(amount):
            raise InputError(
                f"amounts: {quoted(resource)} must be a number from 0 to {limits.LARGEST_QUANTITY:g}, not "
                f"{quoted(amount)}"
            )
        if not (isinstance(resource, str) and len(resource) <= limits.NAME_LENGTH and resource.isprintable()):
            raise InputError(f"amounts: the agent has no resource {quoted(resource)}")
        checked[resource] = float(amount)
    return checked


def check_resources(resources: Iterable[str], known: Collection[str]) -> None:
    """Refuse a resource that is not among those `known`, unless none is known yet."""
    for resource in resources:
        if known and resource not in known:
            raise InputError(
                f"amounts: the agent has no resource {quoted(resource)}{choices(resource, known)}"
            )


def _is_amount(value: Any) -> bool:
    is_number = type(value) in (int, float) or (isinstance(value, Real) and not isinstance(value, bool))
    return is_number and 0 <= value <= limits.LARGEST_QUANTITY


def check_wait(timeout: float | None, priority: float) -> None:
    if (
        timeout is not None
        and type(timeout) is not int
        and not (isinstance(timeout, Real) and timeout == timeout)
    ):
        raise InputError(f"timeout: must be a number of seconds or None, not {quoted(timeout)}")
    if priority != 0 and not (isinstance(priority, Real) and math.isfinite(priority)):
        raise InputError(f"priority: must be a number, not {quoted(priority)}")
