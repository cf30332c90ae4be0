import math
import tracemalloc

import mpmath
import pytest
from dp_accounting import dp_event, gaussian_mechanism, rdp
from dp_accounting.pld import privacy_loss_distribution as pld
from hypothesis import given
from hypothesis import strategies as st

from ldp_aimd_core.privacy import accounting
from ldp_aimd_core.privacy.accounting import Loss, epsilon_of, loss_of, ratio_of
from ldp_aimd_core.privacy.budget import Budget


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def exact_gaussian_delta(ratio, epsilon):
    with mpmath.workdps(80):
        ratio, epsilon = mpmath.mpf(ratio), mpmath.mpf(epsilon)
        middle = epsilon / ratio
        return mpmath.ncdf(ratio / 2 - middle) - mpmath.exp(epsilon) * mpmath.ncdf(-ratio / 2 - middle)


def laplace_floor(ratio, count):
    """A distribution whose epsilon is below the true one."""
    one = pld.from_laplace_mechanism(
        1 / ratio,
        pessimistic_estimate=False,
        use_connect_dots=False,
        value_discretization_interval=ratio / 200,
    )
    return one.self_compose(count)


def together(*losses):
    return Loss(*map(sum, zip(*losses, strict=True)))


@pytest.mark.parametrize(
    ("epsilon", "delta", "sigma"),
    [(0.2, 0.01, 6.052917), (1, 1e-5, 3.730632), (5, 1e-5, 0.891868), (10, 1e-5, 0.499889)],
)
def test_one_gaussian_release_has_the_analytic_sigma(epsilon, delta, sigma):
    ours = 1 / ratio_of(
        Budget(epsilon=epsilon, delta=delta, sensitivity=1, releases=1, mechanism="gaussian"), 1
    )
    assert ours == pytest.approx(sigma, abs=1e-6)
    assert ours == pytest.approx(gaussian_mechanism.get_sigma_gaussian(epsilon, delta), rel=1e-7)


@pytest.mark.parametrize(
    ("count", "epsilon"), [(1, 0.210888), (100, 2.647418), (1e4, 47.42691), (1e5, 293.2394)]
)
def test_gaussian_totals_match_the_reference_and_dp_accounting(count, epsilon):
    ours = epsilon_of(loss_of("gaussian", 1.32 / 20.5, count), 1e-5)
    assert ours == pytest.approx(epsilon, rel=2e-6)
    assert ours == pytest.approx(gaussian_mechanism.get_epsilon_gaussian(20.5 / 1.32 / count**0.5, 1e-5))


def test_gaussian_totals_match_composing_the_releases_one_by_one():
    composed = pld.from_gaussian_mechanism(8, value_discretization_interval=1e-3).self_compose(100)
    composed = composed.compose(pld.from_gaussian_mechanism(2, value_discretization_interval=1e-3))
    ours = epsilon_of(together(loss_of("gaussian", 1 / 8, 100), loss_of("gaussian", 1 / 2, 1)), 1e-5)
    assert ours == pytest.approx(composed.get_epsilon_for_delta(1e-5), rel=1e-4)


@pytest.mark.parametrize(
    ("count", "tight", "renyi"),
    [(1, 0.09998, 0.1), (100, 4.2203, 4.533), (10**4, 89.429, 93.56), (10**5, 615.33, 629.95)],
)
def test_laplace_totals_lie_between_the_tight_value_and_the_renyi_bound(count, tight, renyi):
    ours = epsilon_of(loss_of("laplace", 0.1, count), 1e-5)
    assert tight <= ours <= renyi
    oracle = rdp.RdpAccountant().compose(dp_event.LaplaceDpEvent(10), count).get_epsilon(1e-5)
    assert ours <= oracle * 1.0001


@given(powers(-7, 5), powers(-40, -0.5))
def test_a_gaussian_total_is_never_understated_and_hardly_overstated(ratio, delta):
    epsilon = epsilon_of(loss_of("gaussian", ratio, 1), delta)
    assert exact_gaussian_delta(ratio, epsilon) <= delta
    assert epsilon == 0 or exact_gaussian_delta(ratio, epsilon * (1 - 1e-4) - 1e-11) > delta


@pytest.mark.parametrize(("ratio", "count"), [(0.01, 1), (0.01, 300), (0.3, 2), (0.3, 50), (5, 3)])
@pytest.mark.parametrize("delta", [1e-2, 1e-8])
def test_a_laplace_total_is_never_understated(ratio, count, delta):
    floor = laplace_floor(ratio, count).get_epsilon_for_delta(delta)
    assert epsilon_of(loss_of("laplace", ratio, count), delta) >= floor


def test_unequal_and_mixed_releases_are_never_understated():
    step = {"pessimistic_estimate": False, "use_connect_dots": False, "value_discretization_interval": 1e-3}
    floor = pld.from_laplace_mechanism(20, **step).self_compose(200)
    floor = floor.compose(pld.from_laplace_mechanism(1, **step).self_compose(2))
    loss = together(loss_of("laplace", 0.05, 200), loss_of("laplace", 1, 2))
    assert 1 <= epsilon_of(loss, 1e-5) / floor.get_epsilon_for_delta(1e-5) < 2
    floor = floor.compose(pld.from_gaussian_mechanism(1, **step))
    loss = together(loss, loss_of("gaussian", 1, 1))
    assert 1 <= epsilon_of(loss, 1e-5) / floor.get_epsilon_for_delta(1e-5) < 2


@given(powers(-3, 1), st.integers(1, 1000), st.sampled_from([0, 1e-9, 1e-2]))
def test_one_sharper_laplace_release_costs_no_more_than_the_plain_ones_charged_for_it(ratio, count, delta):
    sharper = epsilon_of(loss_of("laplace", ratio * math.sqrt(count), 1), delta)
    assert sharper <= epsilon_of(loss_of("laplace", ratio, count), delta)


@given(
    powers(-6, 6),
    powers(-100, -0.01) | st.none(),
    st.sampled_from(["gaussian", "laplace"]),
    powers(0, 12).map(int),
    st.integers(1, 64),
)
def test_all_releases_of_all_resources_add_up_to_the_budget(epsilon, delta, mechanism, releases, resources):
    mechanism = mechanism if delta else "laplace"
    budget = Budget(epsilon=epsilon, delta=delta, factor=2, mechanism=mechanism, releases=releases)
    loss = loss_of(mechanism, ratio_of(budget, resources), releases * resources, mechanism == "laplace")
    delta = delta if mechanism == "gaussian" else 0
    assert epsilon * 0.999 - 1e-7 <= epsilon_of(loss, delta) <= epsilon
    if mechanism == "gaussian":
        assert exact_gaussian_delta(math.sqrt(loss.gaussian_squares), epsilon) <= delta


def test_many_releases_divide_epsilon_without_a_delta_and_with_one_need_less_noise():
    settings = {"epsilon": 3, "factor": 2, "releases": 100}
    assert ratio_of(Budget(**settings), 2) == pytest.approx(3 / 200)
    assert ratio_of(Budget(**settings, delta=1e-5), 2) > 3 * 3 / 200


def test_laplace_releases_that_may_be_pooled_divide_epsilon_whatever_the_delta():
    assert ratio_of(Budget(epsilon=3, delta=0.1, sensitivity=1, mechanism="laplace"), 2) == pytest.approx(
        3 / 200
    )


def test_gaussian_releases_have_no_epsilon_at_delta_zero():
    assert epsilon_of(loss_of("gaussian", 0.01, 1), 0) == math.inf


@pytest.mark.parametrize("mechanism", ["gaussian", "laplace"])
def test_a_billion_releases_take_few_evaluations_and_little_memory(mechanism, monkeypatch):
    calls = []
    for name in "gaussian_delta", "_renyi_epsilon":
        real = getattr(accounting, name)
        monkeypatch.setattr(accounting, name, lambda *args, real=real: calls.append(1) or real(*args))
    budget = Budget(epsilon=2.5, delta=1e-5, factor=2, mechanism=mechanism, releases=10**9)
    tracemalloc.start()
    ratio = ratio_of(budget, 1)
    huge = epsilon_of(loss_of(mechanism, 0.1001, 1e9), 1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < len(calls) < 300
    assert peak < 1e6
    sigma = gaussian_mechanism.get_sigma_gaussian(2.5, 1e-5)
    assert 1 / ratio == pytest.approx(sigma * 1e9**0.5 if mechanism == "gaussian" else 1e9 / 2.5, rel=0.01)
    assert huge == pytest.approx(1e9 * 0.1001**2 / 2, rel=0.04)
