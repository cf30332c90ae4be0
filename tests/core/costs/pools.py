"""Random pools, and a proof of optimality that owes nothing to the solver."""

import numpy as np

from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.costs.formula import parse

POWERS = (2, 2, 2, 3, 4, 1.5, 2.5, 6, 1)


def random_formula(rng, names, units, kind, coupling=0.0, scale=1.0):
    """Convex for all shares from 0 up. `units` is each resource's typical share."""
    terms = []
    for name, unit in zip(names, units, strict=True):
        x, c = f"({name}/{unit!r})", rng.uniform(0.1, 10)
        wanted = (
            f"{c}*({rng.uniform(0.2, 4)} - {x})^{rng.choice([2, 2, 4])}",
            f"-{c}*log{x}",
            f"-{c}*sqrt{x}",
        )
        wanted += (f"{c}/({x} + 0.1)", f"-{round(c)}*{x}")
        burden = (f"{c}*{x}^{rng.choice(POWERS)} + {rng.uniform(-2, 5)}*{x}", f"{round(c)}*{x}")
        terms.append(rng.choice(wanted if (kind == "supply") == (rng.random() < 0.9) else burden))
    if coupling:
        mix = " + ".join(f"{rng.uniform(0.2, 2)}*{x}/{u!r}" for x, u in zip(names, units, strict=True))
        burden = (f"({mix})^2", f"({mix})^3", f"({mix})^1.5", f"({mix.replace('+', '-', 1)})^2")
        wanted = (f"({rng.uniform(1, 6)} - ({mix}))^2", f"-log({mix})", f"-sqrt({mix})", f"1/(1 + {mix})")
        terms.append(f"{coupling!r}*{rng.choice(wanted if kind == 'supply' else burden)}")
    return f"{scale!r}*({' + '.join(terms)})"


def random_pool(rng, kind, n, capacity, coupling=0.0, scale=1.0):
    names = [f"r{j}" for j in range(len(capacity))]
    units = [float(c) / n for c in capacity]
    formulas = [parse(random_formula(rng, names, units, kind, coupling, scale)) for _ in range(n)]
    shape = (n, len(names))
    low = np.where(rng.random(shape) < 0.3, rng.random(shape), 0) * units
    high = np.where(rng.random(shape) < 0.4, low + rng.uniform(0.01, 3, shape) * units, np.inf)
    return Costs(formulas, names), low, high


def room_for_improvement(costs, shares, low, high, capacity, kind):
    """The most that any feasible move could save, relative to what is at stake.

    A convex cost lies above its tangent, and the tangent is least when the cheapest agents are filled first.
    """
    slopes = costs.marginal(shares)
    best = low.copy()
    for j, room in enumerate(capacity):
        left = room - low[:, j].sum()
        for i in np.argsort(slopes[:, j]):
            if kind == "load" or slopes[i, j] < 0:
                more = min(left, high[i, j] - low[i, j])
                best[i, j] += more
                left -= more
    at_stake = (
        np.abs(slopes * shares).sum()
        + np.abs(costs.value(shares)).sum()
        + np.abs(costs.value(shares / 2)).sum()
    )
    return (slopes * (shares - best)).sum() / at_stake if at_stake else 0.0
