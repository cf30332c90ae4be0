"""Measures the paper's remark that noise in the additive phase would give similar results, more slowly.

The paper does not say how large that noise would be. Here each increase is alpha plus Gaussian noise of some
multiple of alpha. Such noise hides no derivative, so it has no epsilon.
"""

from itertools import product

import numpy as np

from ldp_aimd_services.reproduce.experiment import exact, gaussian
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting
from ldp_aimd_services.reproduce.table import Table

_SIZES = (0.0, 1.0, 3.0, 10.0)
_SEEDS = 3
_FIRST_STEP = 200  # by when both resources have had a capacity event


def errors(steps: int, first_seed: int) -> Table:
    """Returns how far the averages are from the optimum over time, in several runs of each setting."""
    seeds = range(first_seed, first_seed + _SEEDS)
    settings = [Setting(each, seed, size) for each, size, seed in product((None, gaussian()), _SIZES, seeds)]
    runs, scorer, scores = Lockstep(settings), exact(), []
    samples = np.unique(np.geomspace(_FIRST_STEP, steps, 40).round().astype(int))
    for step in samples.tolist():
        runs.run(step - runs.steps)
        scores.append([scorer.score(average) for average in runs.averages])
    tables = [
        Table(
            noise_in_decrease="the paper's Gaussian" if privacy else "none",
            sigma_over_alpha=size,
            seed=seed,
            step=samples,
            allocation_error=[score.misplaced for score in own],
            cost_ratio=[score.cost / scorer.optimum.cost for score in own],
        )
        for (privacy, seed, size), *own in zip(settings, *scores, strict=True)
    ]
    return Table.of(tables)
