"""Parses durations such as "100ms" and "7d".

The standard library has no parser for them, and one pattern is not worth another dependency of the client.
"""

import math
import re
from numbers import Real

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

_UNITS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_WRITTEN = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,15})?) ?(ms|s|m|h|d)")


def seconds(value: str | float) -> float:
    """Return a positive duration in seconds, from a number of seconds or from text such as "10s"."""
    length = math.nan
    if isinstance(value, str):
        if written := _WRITTEN.fullmatch(value.strip()):
            length = float(written[1]) * _UNITS[written[2]]
    elif isinstance(value, Real) and not isinstance(value, bool) and 0 < value < 1e20:
        length = float(value)
    if not length > 0:
        raise InputError(
            f'{quoted(value)} is not a positive duration (write it like "100ms", "10s", "5m", "24h" or "7d")'
        )
    return length
