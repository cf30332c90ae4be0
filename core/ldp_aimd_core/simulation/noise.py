"""The seeded noise of the simulator."""

from typing import SupportsIndex

import numpy as np
from numpy.typing import NDArray

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.privacy.budget import Mechanism
from ldp_aimd_core.privacy.noise import Noise

# Large enough to spread the cost of a NumPy call, small enough to stay in the processor's cache.
_BLOCK = 32_768


class SeededNoise:
    """Noise that is fast and repeatable. It protects nothing, so only the simulator may use it.

    Draws have single precision, which NumPy transforms several times faster than it samples normals.
    """

    def __init__(self, seed: int | None) -> None:
        self._bits = np.random.SFC64(seed)
        self._drawn: dict[Mechanism, Floats] = {"gaussian": np.empty(0), "laplace": np.empty(0)}

    def add(self, values: Floats, scale: float | Floats, mechanism: Mechanism) -> None:
        drawn, size = self._drawn[mechanism], len(values)
        if (lacking := size - len(drawn)) > 0:
            drawn = np.concatenate([drawn, *(self._draw(mechanism) for _ in range(0, lacking, _BLOCK))])
        values += drawn[:size] * scale
        self._drawn[mechanism] = drawn[size:]

    def _draw(self, mechanism: Mechanism) -> NDArray[np.float32]:
        signed = self._bits.random_raw(_BLOCK // 2).view(np.int32).astype(np.float32)
        signed *= np.float32(2.0**-31)
        if mechanism == "laplace":
            return np.copysign(_log_uniform(signed), signed, out=signed)
        # Box and Muller: a radius and an angle make two normals.
        first, second = signed[: _BLOCK // 2], signed[_BLOCK // 2 :]
        radius = _log_uniform(first)
        radius *= np.float32(-2)
        np.sqrt(radius, out=radius)
        second *= np.float32(np.pi)
        np.cos(second, out=first)
        np.sin(second, out=second)
        first *= radius
        second *= radius
        return signed


def noise_from(seed: SupportsIndex | Noise) -> Noise:
    return SeededNoise(int(seed)) if isinstance(seed, SupportsIndex) else seed


def _log_uniform(signed: NDArray[np.float32]) -> NDArray[np.float32]:
    uniform = np.abs(signed)
    uniform += np.float32(2.0**-33)
    return np.log(uniform, out=uniform)
