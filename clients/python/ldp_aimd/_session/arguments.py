"""Checks the arguments of `Agent` and `Fleet` that only a live agent has."""

from typing import Literal

from ldp_aimd._extras import require
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.privacy.budget import Budget

Privacy = Budget | Literal["none"]


def live_budget(privacy: Privacy | None) -> Budget | None:
    if privacy == "none":
        return None
    if not isinstance(privacy, Budget):
        raise InputError(f'privacy: must be a Budget or "none", not {quoted(privacy)}')
    if privacy.scope == "lifetime" and not privacy.ledger:
        raise InputError("privacy.ledger: name a file, or every restart would spend the lifetime budget anew")
    require("privacy")
    return privacy


def duration(key: str, length: float | str) -> float:
    with at(key):
        return seconds(length)
