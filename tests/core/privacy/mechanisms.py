"""Small mechanisms for the tests."""

from types import SimpleNamespace

import numpy as np

from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.privacy.mechanism import NoisyGradient
from ldp_aimd_core.simulation.noise import SeededNoise


def budget(**settings):
    """Gaussian, unless the settings name another mechanism, or None for the default."""
    return Budget(**{"epsilon": 3, "delta": 1e-5, "sensitivity": 1, "mechanism": "gaussian"} | settings)


class Constant:
    """A marginal cost that `spend` sets."""

    value = 0.0

    def __call__(self, at, _):
        return np.full(at.shape, self.value, order="F")


def mechanism_for(*budgets, agents=1, resources="ab", uses=None, noise=None, account=None, marginal=None):
    index = np.arange(len(budgets)).repeat(agents)
    uses = np.ones((len(index), len(resources)), bool) if uses is None else np.array(uses, bool)
    mechanism = NoisyGradient(
        SimpleNamespace(marginal=marginal or Constant(), has_functions=False),
        budgets,
        index,
        uses,
        list(resources),
        noise or SeededNoise(1),
        lambda: (0.0, np.inf),
    )
    if account:
        mechanism.resume(0, account)
    return mechanism


def spend(mechanism, counts, value=0.0):
    """Release a constant marginal cost: `counts` are flags by resource, or numbers by agent and resource."""
    shape = mechanism.deviation.shape
    counts = np.array(counts)
    mechanism._costs.marginal.value = value
    if counts.dtype == bool and mechanism.scope == "event":
        return mechanism.marginal(np.ones(shape, order="F"), counts)
    return mechanism.release([np.ones(shape, order="F")], np.broadcast_to(counts, shape))[0]
