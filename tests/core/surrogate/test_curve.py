"""The curve on its own, with the test playing the pool."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.surrogate.base import Reading, Step
from ldp_aimd_core.surrogate.spending import EventCurve, LifetimeCurve
from tests.core.privacy.mechanisms import budget, mechanism_for

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


class SameNoise:
    """Noise that does not depend on who else draws."""

    def add(self, values, scale, mechanism):
        values += scale * np.sin(1e3 * values)


class Bench:
    """Agents that meet a given price on their curves, in a pool of six with a capacity of 6."""

    def __init__(self, marginal, privacy, agents=1, kind="load", resources="a", noise=None):
        self.params = PoolParams(kind, "adaptive", tuple(resources), (6.0,) * len(resources), agents=6)
        self.mechanism = mechanism_for(
            privacy, agents=agents, resources=resources, noise=noise, marginal=self.read
        )
        self.curve = (EventCurve if privacy.scope == "event" else LifetimeCurve)(self.params, self.mechanism)
        self.true, self.read_at = marginal, []
        self.low = np.zeros(self.mechanism.deviation.shape, order="F")
        self.high, self.shares = self.low + 6, self.low.copy(order="F")

    def read(self, at, columns):
        self.read_at.append(at.copy())
        return self.true(at)

    def run(self, steps, price, bit=True):
        m = self.shares.shape[1]
        bits = np.full(m, bit)
        for step in range(steps):
            self.curve.learn(Step(self.shares, bits, [price] * m, self.params, self.low, self.high))
            if step % 8 == 0:
                self.shares = self.respond(price if self.params.kind == "load" else -price)
        return self.shares

    def respond(self, aim):
        under, over = self.low, self.high
        for _ in range(16):
            middle = (under + over) / 2
            cheap = self.curve.marginal(middle) < aim
            under, over = np.where(cheap, middle, under), np.where(cheap, over, middle)
        return under


@pytest.mark.parametrize(
    ("kind", "marginal", "best"),
    [
        ("load", lambda x: 10 * x, 2),
        ("load", lambda x: 19 + 2 * x, 0.5),
        ("load", lambda x: 20 * np.exp(2 * x - 5), 2.5),
        ("load", lambda x: 8 + 2 * x + 100 * np.maximum(x - 0.3, 0), 42 / 102),
        ("load", lambda x: np.minimum(40 * x**0.5, 30), 0.25),
        ("supply", lambda x: -60 / x, 3),
        ("supply", lambda x: 20 * (x - 2.5) ** 3, 1.5),
    ],
)
def test_with_little_noise_any_shape_of_cost_finds_its_share(kind, marginal, best):
    bench = Bench(marginal, budget(sensitivity=1e-3), kind=kind)
    assert bench.run(1200, 20)[0, 0] == pytest.approx(best, rel=0.02)


def test_the_unit_of_cost_does_not_matter():
    def shares(unit):
        return Bench(lambda x: unit * (4 + 8 * x), budget(sensitivity=unit), agents=20).run(200, 20 * unit)

    assert shares(1e-9) == pytest.approx(shares(1e9), rel=1e-3)


def test_a_budget_is_nearly_as_good_as_all_of_it_spent_at_the_best_share():
    bench = Bench(lambda x: 8 + 8 * x, budget(epsilon=10), agents=300)
    ideal = bench.mechanism.deviation[0, 0] ** 2 / bench.mechanism.left()[0, 0]
    assert np.mean((bench.true(bench.run(1000, 20)) - 20) ** 2) < 1.8 * ideal
    assert bench.mechanism.left().min() >= 1 and np.median(bench.mechanism.left()) >= 5


@pytest.mark.parametrize("kind", ["load", "supply"])
def test_readings_that_are_all_noise_give_about_an_equal_share(kind):
    bench = Bench(lambda x: 0 * x, budget(sensitivity=1e4), agents=100, kind=kind)
    assert np.median(np.abs(bench.run(200, 20) - 1)) < 0.07


@settings(max_examples=40)
@given(
    size=st.sampled_from([0, 1e-200, 1e-20, 1, -1, 1e20, 1e200, -1e200]),
    sensitivity=st.sampled_from([1e-100, 1e-9, 1, 1e9, 1e100]),
    prices=st.lists(st.sampled_from([0, 1e-100, 1, 20, 1e100]), min_size=3, max_size=3),
    kind=st.sampled_from(["load", "supply"]),
    scope=st.sampled_from(["lifetime", "event"]),
)
def test_whatever_is_read_the_curve_is_finite_and_rises(size, sensitivity, prices, kind, scope):
    privacy = budget(epsilon=0.5, sensitivity=sensitivity, scope=scope)
    bench = Bench(lambda x: size * np.cos(5 * x), privacy, agents=4, kind=kind)
    for price in prices:
        bench.run(25, price)
        values = np.array([bench.curve.marginal(bench.low + share) for share in (0, 1e-9, 0.5, 1, 3, 6)])
        assert np.isfinite(values).all()
        assert (np.diff(values, axis=0) >= 0).all()


@pytest.mark.parametrize("scope", ["lifetime", "event"])
def test_an_agent_has_the_same_curve_alone_and_among_many(scope):
    slopes = np.linspace(3, 40, 600)[:, None] * [1, 2]
    make = partial(Bench, privacy=budget(epsilon=1, scope=scope), resources="ab", noise=SameNoise())
    many = make(lambda x: 2 + slopes * x * x, agents=600).run(80, 20)
    for row in (0, 317, 599):
        alone = make(lambda x, row=row: 2 + slopes[row] * x * x).run(80, 20)
        assert alone[0].tolist() == many[row].tolist()


@pytest.mark.parametrize("scope", ["lifetime", "event"])
def test_the_cost_is_read_only_within_bounds_that_keep_changing(scope):
    bench = Bench(lambda x: 10 * x, budget(epsilon=1, scope=scope), resources="ab")
    reads = 0
    for high in np.random.default_rng(0).choice([0, 0.2, 3], (30, 2)):
        bench.high[:], bench.low[:] = high, high / 4
        bench.run(4, 20, bit=False)
        bench.run(10, 20)
        assert all(((bench.low <= at) & (at <= bench.high)).all() for at in bench.read_at)
        reads += len(bench.read_at)
        bench.read_at.clear()
    assert reads >= 4


def test_an_agent_that_was_read_while_the_supply_was_free_follows_a_later_price():
    bench = Bench(lambda x: 10 * (x - 2), budget(sensitivity=0.05, mechanism=None), kind="supply")
    assert bench.run(200, 1e-9)[0, 0] == pytest.approx(2, rel=0.02) and not bench.mechanism.left().any()
    assert bench.run(200, 3)[0, 0] == pytest.approx(1.7, rel=0.02)


def test_an_agent_held_at_a_bound_keeps_its_budget():
    bench = Bench(lambda x: 1 + x / 10, budget(sensitivity=0.01))
    assert bench.run(1000, 20)[0, 0] == pytest.approx(6, rel=1e-3)
    assert bench.mechanism.left()[0, 0] > 70


def test_event_scope_releases_once_at_each_event_and_never_else():
    bench = Bench(lambda x: 10 * x, budget(epsilon=1, scope="event"))
    bench.run(50, 20, bit=False)
    assert not bench.read_at
    bench.run(300, 20)
    assert bench.mechanism.account(0).total["a", "gaussian"].releases == 300
    assert len(bench.curve.readings(0)) <= 6


def test_event_scope_follows_a_cost_that_changes_unannounced():
    bench = Bench(lambda x: 10 * x, budget(epsilon=1, scope="event"))
    bench.run(2000, 20)
    bench.true = lambda x: 20 * x
    assert bench.run(3000, 20)[0, 0] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("factor", [0.25, 2, 30])
def test_a_new_cost_is_learnt_from_the_reserve(factor):
    bench = Bench(lambda x: 10 * factor**-0.5 * x, budget(sensitivity=0.05))
    bench.run(500, 10)
    bench.true = lambda x: 10 * factor**0.5 * x
    bench.curve.reconfigured(np.array([0]))
    assert bench.run(500, 10)[0, 0] == pytest.approx(factor**-0.5, rel=0.05)


def test_with_no_budget_left_one_new_cost_keeps_the_share_and_many_lead_toward_an_equal_one():
    bench = Bench(lambda x: 10 * x, budget(sensitivity=0.01, releases=3))
    assert bench.run(200, 20) == pytest.approx(2, rel=0.05) and not bench.curve.stale().any()
    bench.true = None
    bench.curve.reconfigured(np.array([0]))
    assert bench.run(200, 20) == pytest.approx(2, rel=0.05) and bench.curve.stale().all()
    for _ in range(50):
        bench.curve.reconfigured(np.array([0]))
    assert 1 < bench.run(200, 20) < 1.4


def test_a_generous_default_budget_keeps_enough_to_follow_a_new_cost():
    bench = Bench(lambda x: 10 * x, budget(sensitivity=0.001, mechanism=None))
    bench.run(200, 20)
    bench.true = lambda x: 15 * x
    bench.curve.reconfigured(np.array([0]))
    assert bench.run(200, 20) == pytest.approx(4 / 3, rel=0.01)


def test_a_renewed_budget_follows_a_cost_that_drifts():
    bench = Bench(lambda x: 10 * x, budget(sensitivity=0.3, renew=100), agents=50)
    for period, slope in enumerate([10, 11, 12, 12]):
        bench.mechanism.tick(101.0 * period)
        bench.true = lambda x, slope=slope: slope * x
        bench.run(400, 20)
    assert bench.shares.mean() == pytest.approx(20 / 12, rel=0.015)


def test_a_restart_with_no_budget_left_finds_the_same_share():
    first = Bench(lambda x: 5 + 5 * x, budget(sensitivity=0.1, releases=8))
    share = first.run(2000, 20)
    again = Bench(None, budget(sensitivity=0.1, releases=8))
    first.mechanism.release([share], np.array([[8]]))
    again.mechanism.resume(0, first.mechanism.account(0))
    again.curve.recall(0, first.curve.readings(0))
    assert again.run(200, 20) == pytest.approx(share, rel=0.02)


def test_a_cost_edited_over_a_restart_is_noticed_when_the_noise_is_small():
    first = Bench(lambda x: 10 * x, budget(sensitivity=0.01))
    again = Bench(lambda x: 20 * x, budget(sensitivity=0.01))
    again.shares = first.run(500, 20)
    again.curve.recall(0, first.curve.readings(0))
    again.curve.doubt(0)
    assert again.run(300, 20)[0, 0] == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("shares", [[1], [0.4, 2.5], [0.5, 2.25, 1.9], [0.5, 2.25, 1.7, 2.1, 2]])
def test_readings_that_earlier_versions_took_one_at_a_time_still_give_a_curve(shares):
    bench = Bench(None, budget(sensitivity=1e3))
    bench.curve.recall(0, [Reading(0, share, 10.0 * share, 1e-4) for share in shares])
    assert [reading.share for reading in bench.curve.readings(0)] == shares
    assert bench.run(50, 10 * shares[-1])[0, 0] == pytest.approx(
        shares[-1], rel=0.15 if len(shares) == 2 else 0.01
    )


@pytest.mark.parametrize("kind", ["load", "supply"])
@pytest.mark.parametrize("price", [1e-6, 1, 1e6])
def test_with_no_budget_and_no_readings_an_agent_takes_an_equal_share(kind, price):
    bench = Bench(None, budget(), kind=kind)
    bench.true = lambda at: 0 * at
    bench.mechanism.release([bench.low], np.array([[100]]))
    bench.true = None
    assert bench.run(50, price)[0, 0] == pytest.approx(1, rel=0.05)


def test_a_large_fleet_spreads_its_first_readings_over_a_few_steps():
    bench = Bench(lambda x: 10 * x, budget(sensitivity=0.01), agents=5000)
    bench.run(1, 20)
    assert 0 < len(bench.mechanism.unsaved()) < 2500
    bench.run(2, 20)
    assert bench.mechanism.left().max() < 100


def test_an_agent_whose_bounds_open_late_soon_has_a_curve():
    bench = Bench(lambda x: -60 / x, budget(sensitivity=0.01), kind="supply")
    bench.high[:] = 0
    bench.run(100, 20)
    bench.high[:] = 6
    bench.run(4, 20)
    assert bench.respond(-20)[0, 0] == pytest.approx(3, rel=0.4)
