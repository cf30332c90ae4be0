"""A member splits many agents over batches and keeps running sums of them, and neither shows."""

import math
import random

import numpy as np
import pytest

from ldp_aimd_core.agents.describe import changed_spec, new_spec
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.rate import agents
from ldp_aimd_core.rate.totals import Totals
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.simulator import Simulation


def agent(number, draw):
    least = draw.choice([None, {"x": draw.random()}, {"y": "0.1%"}])
    return new_spec(f"a{number}", weight=draw.uniform(1, 5), min=least)


def churned(seed):
    draw = random.Random(seed)
    present = [agent(number, draw) for number in range(60)]
    pool = PoolSpec("p", PoolParams("supply", "adaptive", ("x", "y"), (100.0, 50.0)))
    run = Simulation(Scenario(pool, tuple(present)))
    for number in range(60, 260):
        leaving, changed = (present.pop(draw.randrange(len(present))) for _ in range(2))
        present += [agent(number, draw), changed_spec(changed, weight=2, max={"x": 3})]
        capacity = (100.0, draw.uniform(40, 60)) if number % 50 == 0 else ()
        run.apply(Change(0, leave=(leaving,), join=(present[-2],), update=(present[-1],), capacity=capacity))
        run.run(1)
    return run


@pytest.mark.parametrize("seed", range(2))
def test_agents_in_many_batches_get_what_they_get_in_one(monkeypatch, seed):
    whole = churned(seed)
    monkeypatch.setattr(agents, "BLOCK", 8)
    split = churned(seed)
    sizes = [len(batch.grant) for batch in split.stage.member.batches.values()]
    assert max(sizes) <= 8 and len(sizes) <= 60 / 4 + 1
    assert np.array_equal(whole.grant[np.argsort(whole.names)], split.grant[np.argsort(split.names)])
    assert whole.grant.sum() > 100
    assert split.stage.member.agents.profile() == Totals(split.specs).profile()


def test_running_sums_of_minimums_are_exact_after_any_edits():
    draw = random.Random(0)
    specs = [new_spec(f"a{n}", weight=1, min={"x": 10 ** draw.uniform(-9, 9)}) for n in range(500)]
    totals = Totals(specs)
    specs.sort(key=lambda spec: spec.min["x"])
    totals.remove(specs[5:])
    assert totals.minimum == {"x": math.fsum(spec.min["x"] for spec in specs[:5])}
    totals.remove(specs[:5])
    assert totals.profile() == Totals().profile()
