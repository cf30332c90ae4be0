"""The privacy filter: it knows how much noise each agent adds, and how many releases each has left."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Rows, by_kind
from ldp_aimd_core.privacy.account import Account, Tallies, Tally, loss_in, stated
from ldp_aimd_core.privacy.accounting import (
    DEVIATION,
    Loss,
    delta_of,
    epsilon_of,
    filter_epsilon,
    largest,
    loss_of,
    pools_releases,
    ratio_of,
    releases_of,
)
from ldp_aimd_core.privacy.budget import Budget, Mechanism, sensitivity_of


class Plan:
    """A budget calibrated for the resources that an agent uses. Agents with equal settings share one."""

    __slots__ = ("budget", "columns", "pooled", "ratio", "scales", "sensitivities")

    def __init__(self, budget: Budget, columns: dict[str, int], key: str) -> None:
        """`key` turns the name of a resource into its key in the ledger, which the plan uses throughout."""
        self.budget, self.pooled = budget, pools_releases(budget)
        self.columns = {key.format(name): column for name, column in columns.items()}
        self.sensitivities = {key.format(name): sensitivity_of(budget, name) for name in columns}
        self.ratio = ratio_of(budget, len(columns))
        self.scales = {name: each / self.ratio for name, each in self.sensitivities.items()}

    def reprice(self, tallies: Tallies) -> Tallies:
        """Charge earlier releases at today's sensitivity, where that is the larger."""
        return {
            key: tally.at(self.sensitivities[key[0]]) if key[0] in self.columns else tally
            for key, tally in tallies.items()
        }

    def charge(self, tallies: Tallies, counts: Sequence[float]) -> Tallies:
        """Return `tallies` with `counts[column]` more releases of each resource."""
        result = dict(tallies)
        for name, column in self.columns.items():
            if counts[column]:
                key = name, self.budget.mechanism
                tally = result.get(key, Tally())
                result[key] = tally.plus(counts[column], self.ratio, self.scales[name], self.pooled)
        return result

    def allowance(self, spent: Tallies) -> list[float]:
        """How many more releases of each resource keep the total, with `spent`, within the budget."""
        budget, before = self.budget, loss_in(spent)
        if budget.scope == "event":
            return [math.inf] * len(self.columns)
        # Each resource first loses what it has used itself, counted in releases of today's size.
        own = [spent.get((name, budget.mechanism), Tally()) for name in self.columns]
        by_sum = self.pooled or not budget.delta
        used = [t.ratios / self.ratio if by_sum else t.squares / self.ratio**2 for t in own]
        wanted = [round(max(releases_of(budget) - count, 0)) for count in used]

        same = loss_of(budget.mechanism, self.ratio, before.laplace_count)
        unchanged = not self.pooled and all(map(math.isclose, before, same))

        def fits(count: float) -> bool:
            more = loss_of(budget.mechanism, self.ratio, count, self.pooled)
            after = Loss(*(old + new for old, new in zip(before, more, strict=True)))
            delta = delta_of(budget)
            return (
                max(epsilon_of(after, delta), 0 if unchanged else filter_epsilon(after, delta))
                <= budget.epsilon
            )

        if not any(wanted) or fits(sum(wanted)):
            return list(map(float, wanted))
        affordable = int(largest(fits, 0, sum(wanted))) if fits(1) else 0
        return [float(count * affordable // sum(wanted)) for count in wanted]


class PrivacyFilter(Rows):
    """Allows a release only while the budget covers it.

    Releases are counted in arrays, and become an `Account` only for a ledger or at a renewal.
    """

    per_agent: ClassVar[tuple[str, ...]] = (
        *("_plans", "_earlier", "_ratio", "_epsilon", "_delta", "_renew", "_start", "_end"),
        *("_total", "_period", "_count", "_count_at_renewal", "_allowed", "_unsaved", "_scale", "deviation"),
    )
    # The format of a resource's key in the ledger. Each kind of release has its own, because units differ.
    key = "{}"

    def __init__(self, budgets: Sequence[Budget], index: Ints, uses: Bools, resources: Sequence[str]) -> None:
        kinds = {(budget.scope, budget.mechanism) for budget in budgets}
        if len(kinds) != 1:
            raise ValueError("the budgets of one filter share a scope and a mechanism")
        self.scope: str = budgets[0].scope
        self.mechanism: Mechanism = budgets[0].mechanism
        self._pooled = pools_releases(budgets[0])
        first, group = _distinct_rows([index, *uses.T])
        plans = [
            Plan(budgets[index[row]], {resources[j]: j for j in np.flatnonzero(uses[row]).tolist()}, self.key)
            for row in first
        ]

        def by_agent(values: Sequence[object]) -> Floats:
            return by_kind(np.array(values, dtype=np.float64), group)

        n = len(index)
        self._plans: NDArray[np.object_] = by_kind(np.array(plans, dtype=object), group)
        self._ratio = by_agent([plan.ratio for plan in plans])
        self._epsilon = by_agent([plan.budget.epsilon for plan in plans])
        self._delta = by_agent([delta_of(plan.budget) for plan in plans])
        self._renew = by_agent([plan.budget.renew or math.inf for plan in plans])
        scales = np.zeros((len(plans), len(resources)))
        for row, plan in zip(scales, plans, strict=True):
            row[list(plan.columns.values())] = list(plan.scales.values())
        self._scale = by_agent(list(scales))
        # The standard deviation of one release, or 0 for a resource that the agent does not use.
        self.deviation = by_agent(list(scales * DEVIATION[self.mechanism]))
        # What was spent before this run: as an account, and as losses over all time and in this period.
        self._earlier: NDArray[np.object_] = np.full(n, Account(), dtype=object)
        self._total = np.zeros((n, len(Loss._fields)), order="F")
        self._period = np.zeros((n, len(Loss._fields)), order="F")
        # Releases in this run: how many so far, how many before the last renewal, and how many are allowed.
        self._count = np.zeros(uses.shape, order="F")
        self._count_at_renewal = np.zeros(uses.shape, order="F")
        self._allowed = by_agent(
            [np.where(row, releases_of(p.budget), 0) for row, p in zip(scales, plans, strict=True)]
        ).copy(order="F")
        self._start = np.full(n, math.nan)
        self._end = np.zeros(n)
        self._unsaved = np.zeros(n, dtype=np.bool_)
        # Releases by all agents at once are counted here first, which saves a pass over the agents each step.
        self._pending = [0] * len(resources)
        self._next_tick = -math.inf

    def left(self) -> Floats:
        """Return the releases still allowed: infinite in event scope, and 0 for an unused resource."""
        return self._allowed - self._count

    def spent(self) -> Floats:
        """Return the epsilon that each agent has spent over all time."""
        self._flush_pending()
        return self._epsilons(self._total, self._count)

    def remaining(self) -> Floats:
        """Return the epsilon that each agent has left in this period, or 0 if it buys no release."""
        if self.scope == "event":
            return np.full(len(self._count), math.inf)
        rest = self._epsilon - self._epsilons(self._period, self._count - self._count_at_renewal)
        return np.where(self.left().any(axis=1), np.maximum(rest, 0.0), 0.0)

    def period_ends(self) -> Floats:
        """Return the Unix time at which each agent's budget is renewed, or infinity for never."""
        return np.where(np.isfinite(self._renew), self._end, math.inf)

    def unsaved(self) -> Ints:
        """Return the rows that were charged since the last call, which the ledger must now save."""
        self._flush_pending()
        rows = self._unsaved.nonzero()[0]
        self._unsaved[rows] = False
        return rows

    def tick(self, wall_time: float) -> None:
        """Begin a period for agents that have none, and renew those whose period is over."""
        if wall_time < self._next_tick:
            return
        renewing = np.isfinite(self._renew)
        unstarted = np.isnan(self._start)
        over = renewing & ~unstarted & (self._end <= wall_time)
        for row in np.flatnonzero(over & self._period.any(axis=1)):
            self._earlier[row] = Account(total=self._earlier[row].total)
        self._period[over] = 0
        self._count_at_renewal[over] = self._count[over]
        releases = np.array([releases_of(plan.budget) for plan in self._plans[over]])
        self._allowed[over] = self._count[over] + releases[:, None] * (self._scale[over] > 0)
        begun = over | (renewing & unstarted)
        self._start[begun] = wall_time
        self._end[begun] = np.maximum(self._end[begun], wall_time + self._renew[begun])
        self._next_tick = float(self._end.min(where=renewing, initial=math.inf))

    def account(self, row: int) -> Account:
        """Return one agent's spending in the form that a ledger stores."""
        self._flush_pending()
        plan, past, start = self._plans[row], self._earlier[row], float(self._start[row])
        return Account(
            total=plan.charge(past.total, self._count[row].tolist()),
            period=plan.charge(past.period, (self._count[row] - self._count_at_renewal[row]).tolist()),
            period_start=None if math.isnan(start) else start,
            period_end=float(self._end[row]),
            epsilon=plan.budget.epsilon if self.scope == "lifetime" else None,
            delta=delta_of(plan.budget),
        )

    def resume(self, row: int, account: Account) -> None:
        """Continue from an earlier account, whatever its settings were. Call it before any release."""
        self._flush_pending()
        if self._count[row].any():
            raise ValueError("an account is resumed before its first release")
        plan: Plan = self._plans[row]
        total, period = plan.reprice(account.total), plan.reprice(account.period)
        renews = plan.budget.renew is not None
        counted = period if renews else total
        self._earlier[row] = Account(total=total, period=period)
        self._total[row], self._period[row] = loss_in(total), loss_in(counted)
        self._allowed[row, list(plan.columns.values())] = plan.allowance(counted)
        self._start[row], self._end[row] = math.nan, account.period_end
        if renews and account.period_start is not None:
            self._start[row] = account.period_start
            self._end[row] = max(account.period_end, account.period_start + self._renew[row])
        self._next_tick = -math.inf

    def keep(self, rows: Ints) -> None:
        self._flush_pending()
        super().keep(rows)

    def extend(self, other: "PrivacyFilter") -> None:
        self._flush_pending()
        other._flush_pending()
        super().extend(other)
        self._next_tick = -math.inf

    def _charge(self, counts: Floats) -> None:
        self._count += counts
        self._unsaved |= counts.any(axis=1)

    def _flush_pending(self) -> None:
        for column, count in enumerate(self._pending):
            if count:
                users = self._scale[:, column] > 0
                self._count[:, column] += count * users
                self._unsaved |= users
                self._pending[column] = 0

    def _epsilons(self, before: Floats, counts: Floats) -> Floats:
        keys = [self._ratio, counts.sum(axis=1), self._delta, *before.T]
        first, group = _distinct_rows(keys)
        values = []
        for ratio, count, delta, *old in zip(*(key[first].tolist() for key in keys), strict=True):
            new = loss_of(self.mechanism, ratio, count, self._pooled)
            values.append(stated(Loss(*(a + b for a, b in zip(old, new, strict=True))), delta)[0])
        return np.array(values, dtype=np.float64)[group]


def _distinct_rows(columns: Sequence[NDArray[np.generic]]) -> tuple[Ints, Ints]:
    """Group equal rows. Returns one row of each group, and every row's group."""
    n = len(columns[0])
    varied = [column for column in columns if n > 1 and (column != column[0]).any()]
    if not varied:
        return np.zeros(min(n, 1), dtype=np.intp), np.zeros(n, dtype=np.intp)
    order = np.lexsort(varied)
    new = np.zeros(n, dtype=np.bool_)
    new[0] = True
    for column in varied:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    group = np.empty(n, dtype=np.intp)
    group[order] = np.cumsum(new) - 1
    return order[new], group
