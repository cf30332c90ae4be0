"""A digest of a cost, by which a restarted agent can tell that its cost is not the one that it read.

It is made from the cost's values and not from its text, so that rewriting a formula is no change. A ledger
stores it, so it must stay as it is.
"""

import hashlib
import os

import numpy as np

from ldp_aimd_core.costs.batch import Cost, Costs
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.costs.weight import Weight

_FUNCTION = b"function"


def summary(cost: Cost) -> bytes:
    """Return what differs between two costs.

    All functions look alike. Only a release may call one, and its code says nothing of the data it reads.
    """
    if isinstance(cost, Weight):
        values = [cost.value]
    elif isinstance(cost, Formula):
        names = sorted(cost.resources)
        shares = np.asfortranarray(np.outer(10.0 ** np.arange(-12, 19), np.arange(len(names)) + np.pi))
        with np.errstate(all="ignore"):
            values = Costs([cost], names, np.zeros(len(shares), np.intp)).value(shares).tolist()
    else:
        return _FUNCTION
    return hashlib.sha256(" ".join(f"{value:.8e}" for value in values).encode()).digest()


def digest(summed: bytes | None, salt: str = "") -> str:
    salt = salt or os.urandom(8).hex()
    return f"{salt}:{hashlib.sha256(salt.encode() + summed).hexdigest()[:16]}" if summed else ""


def matches(stored: str, summed: bytes | None) -> bool | None:
    """Return whether a stored digest is of this cost, or None if there is no telling."""
    if not (stored and summed):
        return None
    same = digest(summed, stored.partition(":")[0]) == stored
    return None if same and summed == _FUNCTION else same
