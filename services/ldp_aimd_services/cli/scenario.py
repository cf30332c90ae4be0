"""The options, warnings and progress bar that `demo` and `simulate` share."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError, printable
from ldp_aimd_core.model.limits import STEPS

if TYPE_CHECKING:
    from ldp_aimd_core.simulation.run import Result, Run
    from ldp_aimd_core.simulation.scenario import Scenario
    from ldp_aimd_services.report.plot import Plot

F = TypeVar("F", bound=Callable[..., Any])

_SECONDS_PER_UPDATE, _SECONDS_PER_LINE = 0.2, 10.0


def scenario_options(command: F) -> F:
    for option in (
        click.option(
            "--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw the run: .png, .svg, .pdf."
        ),
        click.option(
            "--column",
            "columns",
            multiple=True,
            metavar="OURS=TITLE",
            help="Which column of a table is which, as in max=Rating.",
        ),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
        click.option(
            "--capacity", type=float, metavar="C", help="The load to split, when SCENARIO is a table."
        ),
        click.option(
            "--steps",
            type=click.IntRange(1, STEPS),
            metavar="K",
            help="[default: the scenario's, until its calls end, or 2000 past its last change]",
        ),
    ):
        command = option(command)
    return command


def read(file: Path, capacity: float | None, columns: Sequence[str], costs_too: bool) -> "Scenario":
    """Reads a scenario and prints its warnings. Live agents log those about costs themselves."""
    from ldp_aimd_core.agents.warnings import cost_warnings
    from ldp_aimd_services.config.scenario import read_scenario

    for given in columns:
        if "=" not in given:
            raise InputError(f"--column: must be OURS=TITLE, as in max=Rating, not {quoted(given)}")
    scenario = read_scenario(file, capacity, dict(given.split("=", 1) for given in columns))
    for warning in (
        *scenario.notes,
        *(cost_warnings(scenario.specs, scenario.pool.params) if costs_too else ()),
    ):
        _warn(warning)
    return scenario


def warn_of_outcome(run: "Run") -> None:
    for warning in run.warnings:
        _warn(warning)


def _warn(warning: str) -> None:
    click.echo(f"ldp-aimd: warning: {printable(warning)}", err=True)


def open_plot(path: Path | None) -> "Plot | None":
    if path is None:
        return None
    from ldp_aimd_services.report.plot import Plot

    return Plot(path)


def describe_logs(scenario: "Scenario") -> None:
    """Says how each log's time was read. Under --json the result says it."""
    for log in scenario.logs:
        since = f" from {log['first_call'][:19].replace('T', ' ')} UTC" if log["first_call"] else ""
        click.echo(
            f"  {printable(log['file'])}: {log['calls']:,} calls over {_span(log['seconds'])}{since}; "
            f"the time is {quoted(log['time_column'])}, read as {log['time_unit']}"
        )


def _span(seconds: float) -> str:
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.4g} s"


def play(
    run: "Run",
    steps: int | None,
    plot: "Plot | None",
    progress: bool = True,
    each_step: Callable[[], None] | None = None,
    as_json: bool = False,
) -> None:
    """Runs so many steps or, without `steps`, until the scenario is over.

    A terminal gets a progress bar. Elsewhere the replay of a log prints a line now and then, unless the
    output is JSON, whose readers take anything on standard error for a warning.
    """
    from rich.console import Console
    from rich.progress import Progress

    console, scenario, stride = Console(stderr=True), run.scenario, 1
    interval = scenario.pool.step_interval
    last_call = max((calls.times[-1] for calls in scenario.calls.values() if calls.times), default=0)
    total = steps or int(last_call / interval) + 1
    in_lines = progress and scenario.logs and not (as_json or console.is_terminal)
    line_at = time.monotonic() + _SECONDS_PER_LINE if in_lines else math.inf

    def run_until(stop: int) -> None:
        nonlocal stride, line_at
        while run.ticks < stop:
            started = time.monotonic()
            run.run(1 if each_step else min(stride + run.idle, stop - run.ticks))
            if each_step:
                each_step()
            elif time.monotonic() - started < _SECONDS_PER_UPDATE / 2:
                stride = min(2 * stride, 1024)
            # Calls may still wait after the last has arrived, so the bar stops just short of its end.
            bar.update(task, completed=run.ticks if steps else min(run.ticks, 0.99 * total))
            if started > line_at:
                line_at += _SECONDS_PER_LINE
                done = f"{_span(run.ticks * interval)} of {_span(total * interval)}"
                click.echo(f"ldp-aimd: replayed {done}", err=True)

    with Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar:
        task = bar.add_task("steps" if steps else "replaying", total=total)
        for stop in plot.stops(steps) if plot and steps else [steps or 1]:
            run_until(stop)
            if plot:
                plot.sample(run)
        while steps is None and not run.finished:
            run_until(run.ticks + run.stride)


def show(run: "Run", result: "Result", as_json: bool, plot: "Plot | None", bits_from: str) -> None:
    from ldp_aimd_services.report.outcome import print_json, print_tables

    if as_json:
        print_json(result)
    else:
        print_tables(result, run.params, bits_from)
    if plot:
        plot.save(run)
