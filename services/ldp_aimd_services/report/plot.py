"""Draws a run over time: shares beside their optimum, or calls served and how long they waited."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.simulation.quota_runner import QuotaRunner
from ldp_aimd_core.simulation.run import Run
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_core.simulation.usage import Usage

_MOST_AGENTS, _MOST_RESOURCES = 10, 4
_LEAST_GAP = 1e-8
_TIME_SLICES = 120
_TIME_UNITS = ("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1)


class Plot:
    """Samples a run while it goes, and draws it in the end."""

    def __init__(self, path: Path) -> None:
        # The path is checked before the run, so that no run is lost to it.
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--plot: {path} must end in .png, .svg or .pdf")
        if not path.parent.is_dir() or path.is_dir():
            raise InputError(f"--plot: {path} is not a file in a folder that exists")
        self._path = path
        self._steps: list[int] = []
        self._use: list[list[float]] = []
        self._gaps: list[float] = []
        # By agent and resource, then by step: the grant and the optimum.
        self._shares: dict[str, dict[int, dict[int, tuple[float, float]]]] = {}

    @staticmethod
    def stops(steps: int) -> list[int]:
        """Returns the steps at which to `sample`. They are densest at the start, where most happens."""
        spread = np.concatenate([np.geomspace(1, steps, 150), np.linspace(1, steps, 450)])
        return np.unique(spread.round().astype(np.int64)).tolist()

    def sample(self, run: Run) -> None:
        if not isinstance(run, Simulation):
            return  # a quota pool's run keeps its own log of calls
        grant, step, resources = run.grant, run.pool.steps, run.pool.params.resources
        self._steps.append(step)
        self._use.append(
            [
                used / whole if whole else np.nan
                for used, whole in zip(grant.sum(axis=0), run.pool.params.capacity, strict=True)
            ]
        )
        if not len(grant):
            self._gaps.append(np.nan)
            return
        score, row = run.score(), 0
        self._gaps.append(max(score.cost_gap, _LEAST_GAP))
        for spec in run.specs:
            name = spec.name if spec.count == 1 else f"{spec.name}-1"
            if name in self._shares or len(self._shares) < _MOST_AGENTS:
                shares = self._shares.setdefault(name, defaultdict(dict))
                for column, resource in enumerate(resources[:_MOST_RESOURCES]):
                    if resource in spec.resources:
                        shares[column][step] = (
                            grant[row, column] + spec.origin,
                            score.optimum[row, column] + spec.origin,
                        )
            row += spec.count

    def save(self, run: Run) -> None:
        figure = _draw_calls(run) if isinstance(run, QuotaRunner) else self._draw_rates(run)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        try:
            figure.savefig(self._path, dpi=110)
        except OSError as error:
            raise InputError(f"--plot: {self._path}: {error.strerror}") from None

    def _draw_rates(self, run: Run) -> Figure:
        params = run.params
        resources = params.resources[:_MOST_RESOURCES]
        figure = Figure(figsize=(10, 2.6 * (len(resources) + 2)), layout="constrained")
        *panels, use, gap = figure.subplots(len(resources) + 2, sharex=True)
        figure.suptitle(f"{run.scenario.pool.name}: a {params.kind} pool under the {params.rule} rule")
        for column, (resource, axes) in enumerate(zip(resources, panels, strict=True)):
            self._draw_shares(axes, column)
            axes.set(ylabel=resource, title="Grants, and their optimum (dashed)" if column == 0 else "")
            use.plot(self._steps, [each[column] for each in self._use], linewidth=1)
        use.legend(use.lines, resources, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        use.axhline(1, color="black", linestyle="--", linewidth=1)
        use.set(title="Capacity in use", ylim=(0, 1.05))
        use.yaxis.set_major_formatter(PercentFormatter(1))
        gap.plot(self._steps, self._gaps, color="black", linewidth=1)
        gap.set(title="Cost gap", xlabel="step", yscale="log")
        gap.yaxis.set_major_formatter(lambda value, _: f"{value * 100:g}%")
        return figure

    def _draw_shares(self, axes: Axes, column: int) -> None:
        lines, names = [], []
        for place, (name, shares) in enumerate(self._shares.items()):
            if column in shares:
                grant, optimum = np.array([shares[column].get(step, (np.nan,) * 2) for step in self._steps]).T
                lines += axes.plot(self._steps, grant, color=f"C{place}", linewidth=1)
                axes.plot(self._steps, optimum, color=f"C{place}", linewidth=1, linestyle="--")
                names.append(name[:30])
        _add_legend(axes, lines, names)


def _draw_calls(run: QuotaRunner) -> Figure:
    params, named = run.pool.params, _MOST_AGENTS - 1
    parties = run.by_team() or {name: [replay] for name, replay in run.replays.items()}
    names, groups = [name[:30] for name in parties][:named], list(parties.values())
    if groups[named:]:
        names.append("(others)")
        groups[named:] = [[replay for group in groups[named:] for replay in group]]
    usages = [Usage(group, len(params.resources)) for group in groups]
    unit, length = next(each for each in _TIME_UNITS if run.seconds >= 5 * each[1] or each[1] == 1)
    edges = np.linspace(0, run.seconds, min(_TIME_SLICES, max(run.ticks // 25, 1)) + 1)
    resources = params.resources[:_MOST_RESOURCES]
    rows = len(resources) + any(not usage.endless for usage in usages)
    figure = Figure(figsize=(10, 2.8 * rows), layout="constrained")
    panels = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    panels[-1].set(xlabel=unit, xlim=(0, edges[-1] / length))
    figure.suptitle(f"{run.pool.spec.name}: a quota pool")
    for column, (resource, axes) in enumerate(zip(resources, panels, strict=False)):
        if usages:
            heights = [_heights(run, usage, column, edges) for usage in usages]
            areas = axes.stackplot(
                edges / length, [np.append(each, each[-1]) for each in heights], step="post"
            )
            _add_legend(axes, areas, names)
        since, pools = zip(*run.history, (run.seconds, params), strict=True)
        limits = [each.capacity[column] / (each.per[column] or 1) for each in pools]
        axes.step(np.divide(since, length), limits, "k--", where="post", linewidth=1)
        label = (
            "in flight"
            if run.slots[column]
            else "in all"
            if run.resets[column] == "never"
            else f"this {run.resets[column]}"
            if run.resets[column]
            else "a second"
        )
        axes.set(ylabel=f"{resource} {label}", title="Served, and the limit (dashed)" if column == 0 else "")
    for place, usage in enumerate(usages):
        if not usage.endless:
            times, color = usage.starts / length, f"C{place}"
            panels[-1].plot(times, usage.waits, ".", color=color, markersize=2, rasterized=True)
            panels[-1].set(title="How long each logged call waited", ylabel="seconds")
    return figure


def _heights(run: QuotaRunner, usage: Usage, column: int, edges: Floats) -> Floats:
    """Returns, for each slice of time, the rate served, the slots held, or the period's use so far."""
    if run.slots[column]:
        return np.diff(usage.held_by(edges, column)) / edges[1]
    # A call at the very start belongs to the first slice.
    taken = np.append(0.0, usage.taken_by(edges[1:], column))
    if not run.resets[column]:
        return np.diff(taken) / edges[1]
    starts = np.array(run.period_starts(column))
    return taken[1:] - usage.taken_by(starts[np.searchsorted(starts, edges[1:]) - 1] - 1e-6, column)


def _add_legend(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    legend = axes.legend(
        handles, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
