"""What `demo` and `simulate` have in common as commands."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ldp_aimd_core.inputs.limits import STEPS

if TYPE_CHECKING:
    from ldp_aimd_core.simulation.runner import Runner
    from ldp_aimd_core.spec import Scenario
    from ldp_aimd_services.scenarios.plot import Plot

F = TypeVar("F", bound=Callable[..., Any])

_DEFAULT_STEPS = 2000
_SECONDS_PER_UPDATE = 0.2


def scenario_options(command: F) -> F:
    for option in (
        click.option(
            "--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw the run: .png, .svg, .pdf."
        ),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
        click.option(
            "--capacity", type=float, metavar="C", help="The load to split, when SCENARIO is a table."
        ),
        click.option(
            "--steps",
            type=click.IntRange(1, STEPS),
            metavar="K",
            help=f"[default: the scenario's, or {_DEFAULT_STEPS} past its last change]",
        ),
    ):
        command = option(command)
    return command


def default_steps(scenario: "Scenario") -> int:
    return scenario.steps or _DEFAULT_STEPS + (scenario.changes[-1].step if scenario.changes else 0)


def open_plot(path: Path | None) -> "Plot | None":
    if path is None:
        return None
    from ldp_aimd_services.scenarios.plot import Plot

    return Plot(path)


def play(run: "Runner", steps: int, plot: "Plot | None", progress: bool = True) -> None:
    from rich.console import Console
    from rich.progress import Progress

    console, stride = Console(stderr=True), 1
    with Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar:
        task = bar.add_task("steps", total=steps)
        for stop in plot.stops(steps) if plot else [steps]:
            while run.pool.steps < stop:
                started = time.monotonic()
                run.run(min(stride, stop - run.pool.steps))
                if time.monotonic() - started < _SECONDS_PER_UPDATE / 2:
                    stride = min(2 * stride, 1024)
                bar.update(task, completed=run.pool.steps)
            if plot:
                plot.sample(run)
