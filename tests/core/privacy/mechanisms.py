"""Small gates for the tests."""

import numpy as np

from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.privacy.mechanism import Gate
from ldp_aimd_core.simulation.noise import SeededNoise


def budget(**settings):
    return Budget(**{"epsilon": 3, "delta": 1e-5, "sensitivity": 1} | settings)


def gate_for(*budgets, agents=1, resources="ab", uses=None, noise=None, account=None):
    index = np.arange(len(budgets)).repeat(agents)
    uses = np.ones((len(index), len(resources)), bool) if uses is None else np.array(uses, bool)
    gate = Gate(budgets, index, uses, list(resources), noise or SeededNoise(1))
    if account:
        gate.resume(0, account)
    return gate


def spend(gate, counts, value=0.0):
    """Release a constant marginal cost: `counts` are flags by resource, or numbers by agent and resource."""
    shape = gate.deviation.shape
    counts = np.array(counts)
    wanted = counts if counts.dtype == bool else np.broadcast_to(counts, shape)
    return gate.release(lambda *_: np.full(shape, value, order="F"), np.ones(shape, order="F"), wanted)
