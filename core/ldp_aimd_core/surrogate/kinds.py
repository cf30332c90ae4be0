"""Chooses the mechanism and the surrogate for each kind of budget."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Cost, Costs
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.arrays import Floats, Ints
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.account import Account
from ldp_aimd_core.privacy.budget import DEFAULT_RELEASES, MAX_RELEASES, Budget
from ldp_aimd_core.privacy.filter import Plan
from ldp_aimd_core.privacy.mechanism import NoisyGradient, NoisyLogGradient, NoisyWeight
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.surrogate.base import Surrogate
from ldp_aimd_core.surrogate.spending import EventCurve, LifetimeCurve
from ldp_aimd_core.surrogate.weight import ReadWeight


def with_releases(budget: Budget, weight: bool) -> Budget:
    """Under a factor a weight takes one release. A formula takes two, cut finer for its many readings."""
    if weight:
        return replace(budget, releases=budget.releases or 1)
    return replace(budget, releases=min((budget.releases or 2) * DEFAULT_RELEASES // 2, MAX_RELEASES))


def is_spent(spec: AgentSpec, account: Account) -> bool:
    """Return whether a private agent with this account can never read its cost again."""
    budget, names, key = spec.privacy, spec.cost.resources, NoisyGradient.key
    assert budget is not None
    if budget.renew:
        return False
    if budget.factor is not None:
        weight = isinstance(spec.cost, Weight)
        budget, key = with_releases(budget, weight), (NoisyWeight if weight else NoisyLogGradient).key
        names = ("weight",) if weight else names
    # A weight that names no resource has the pool's, which are those that it has spent on.
    names = names or tuple(name for name, _ in account.total) or ("weight",)
    plan = Plan(budget, dict.fromkeys(names, 0), key)
    return min(plan.allowance(plan.reprice(account.total))) < 1


def new_privacy(
    cost: Cost,
    costs: Costs,
    budgets: Sequence[Budget],
    index: Ints,
    params: PoolParams,
    noise: Noise,
    bounds: Callable[[], tuple[Floats, Floats]],
) -> tuple[NoisyGradient, Surrogate | None]:
    """Build both for a batch of agents. The paper's algorithm acts on raw releases, with no surrogate."""
    uses, resources = costs.uses, params.resources
    if budgets[0].factor is None:
        plain = NoisyGradient(costs, budgets, index, uses, resources, noise, bounds)
        if plain.scope == "lifetime":
            return plain, LifetimeCurve(params, plain)
        return plain, None if params.rule == "paper" else EventCurve(params, plain)
    weight = isinstance(cost, Weight)
    settled = {budget: with_releases(budget, weight) for budget in set(budgets)}
    read = uses & (uses.cumsum(axis=1) == 1) if weight else uses
    logarithmic = (NoisyWeight if weight else NoisyLogGradient)(
        costs, [settled[budget] for budget in budgets], index, read, resources, noise, bounds
    )
    if isinstance(logarithmic, NoisyWeight):
        return logarithmic, ReadWeight(logarithmic)
    return logarithmic, LifetimeCurve(params, logarithmic)
