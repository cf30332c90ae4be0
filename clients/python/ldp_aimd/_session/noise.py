"""The noise that live agents add.

NumPy's noise reveals its input in the low bits of the sum, and a forked child repeats it. OpenDP samples
exactly from a secure generator, and rounds once. Nothing is drawn in advance, so a child inherits nothing.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from ldp_aimd._once import Once
from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.privacy.budget import Mechanism

# Values are rounded to multiples of 2^-100 of the scale. That is three times as fast as OpenDP's
# default of 2^-1074, and adds far less to the sensitivity than the margin that calibration leaves.
_GRID = -100
# Clipping brings no two values further apart, and keeps infinity away from OpenDP.
_LARGEST = 1e150
_CLEARLY_SLOW = 0.25  # seconds; a busy machine alone overruns shorter waits
_feature_lock = threading.Lock()
os.register_at_fork(
    before=_feature_lock.acquire, after_in_parent=_feature_lock.release, after_in_child=_feature_lock.release
)


class SecureNoise:
    """Noise from OpenDP, and waits that hide how long the work on a secret has taken."""

    def __init__(self) -> None:
        self._overruns = Once()

    @contextmanager
    def lasting(self, seconds: float) -> Iterator[None]:
        """Work that takes longer is drawn out to the next doubling, which shows little of its time."""
        _measurement("laplace", 1)  # loading OpenDP is slow, and is no secret
        began, allowed = time.perf_counter(), seconds
        try:
            yield
        finally:
            while (left := began + allowed - time.perf_counter()) < 0:
                allowed *= 2
            if allowed > seconds >= _CLEARLY_SLOW:
                self._overruns.log(
                    "reading a private cost took longer than the time that hides it, so the timing of "
                    "reports may show something of the cost. Make the cost function quicker"
                )
            time.sleep(left)

    def add(self, values: Floats, scale: float | Floats, mechanism: Mechanism) -> None:
        if not np.isfinite(values).all():
            raise ValueError("noise hides finite values only: OpenDP would read NaN as 0")
        if len(values):
            # In units of their own scale, agents with different budgets share one call.
            with np.errstate(over="ignore"):
                units = np.clip(values / scale, -_LARGEST, _LARGEST)
            np.multiply(_measurement(mechanism, len(values))(units), scale, out=values)


@lru_cache(maxsize=64)
def _measurement(mechanism: Mechanism, size: int) -> Callable[[Floats], list[float]]:
    # OpenDP is large, and agents without privacy never need it.
    from opendp import domains, measurements, metrics, mod

    vectors = domains.vector_domain(domains.atom_domain(T=float, nan=False), size=size)
    # "contrib" is a setting of the whole process, and the host program may rely on its being off.
    with _feature_lock:
        was_on = "contrib" in mod.GLOBAL_FEATURES
        mod.enable_features("contrib")
        try:
            if mechanism == "gaussian":
                return measurements.make_gaussian(vectors, metrics.l2_distance(T=float), 1.0, k=_GRID)
            return measurements.make_laplace(vectors, metrics.l1_distance(T=float), 1.0, k=_GRID)
        finally:
            if not was_on:
                mod.disable_features("contrib")
