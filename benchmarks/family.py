"""The paper's random cost family: six agents, two resources, three shapes of cost."""

import numpy as np

RESOURCES = ("r1", "r2")
CAPACITY = (5.0, 6.0)
# The paper's AIMD's constants, in the order of `PoolParams.constants`: alphas, betas, gammas.
CONSTANTS = (0.01, 0.0125, 0.7, 0.6, 0.001, 0.001)
SENSITIVITY = {"r1": 1.32, "r2": 2.53}

_SHAPES = (
    "{a}/2*r1^2 + {b}/4*r1^4 + {b}/2*r2^2 + {a}/4*r2^4",
    "{b}/2*r1^2 + {b}/4*r2^2",
    "{b}/2*r1^4 + {b}/3*r2^4",
)


def draw(seed: int, agents: int = 6, scale: float = 1.0) -> list[str]:
    """A cost formula for each agent, times `scale`. The shapes come in pairs, as in the paper."""
    random = np.random.default_rng(seed)
    a, b = random.integers(10, 31, agents).tolist(), random.integers(15, 36, agents).tolist()
    return [_SHAPES[i // 2 % 3].format(a=a[i] * scale, b=b[i] * scale) for i in range(agents)]
