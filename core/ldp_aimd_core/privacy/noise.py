"""The interface through which a mechanism gets its noise, and hides how long its work takes."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.privacy.budget import Mechanism


class Noise(Protocol):
    """A source of noise: secure for live agents, seeded for the simulator."""

    def add(self, values: Floats, scale: float | Floats, mechanism: Mechanism) -> None:
        """Add independent noise to each value of a vector, in place. Gaussian scale is the deviation."""


class LiveNoise(Noise, Protocol):
    """The noise of an agent whose reports can be timed."""

    def lasting(self, seconds: float) -> AbstractContextManager[None]:
        """Make a `with` block last so long, however quick its work is."""


def lasting(noise: Noise | LiveNoise, seconds: float) -> AbstractContextManager[None]:
    """Hide how long a `with` block works on a secret. `seconds` must be public. A simulation has no clock."""
    return noise.lasting(seconds) if seconds and hasattr(noise, "lasting") else nullcontext()
