"""`ldp-aimd simulate`: a scenario in one process."""

from pathlib import Path

import click

from ldp_aimd_services.cli.scenario import (
    describe_logs,
    open_plot,
    play,
    read,
    scenario_options,
    show,
    warn_of_outcome,
)


@click.command("simulate")
@click.argument("file", type=click.Path(path_type=Path), metavar="SCENARIO")
@scenario_options
@click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Of the noise.  [default: 0]")
@click.option(
    "--trace", type=click.Path(path_type=Path), metavar="FILE.csv", help="Write every grant of every step."
)
def command(
    file: Path,
    steps: int | None,
    capacity: float | None,
    as_json: bool,
    plot: Path | None,
    seed: int,
    columns: tuple[str, ...],
    trace: Path | None,
) -> None:
    """Run a scenario in one process, with seeded noise.

    SCENARIO is a TOML file, or a table of generators with --capacity.
    """
    from ldp_aimd_core.simulation.quota_simulator import QuotaSimulation
    from ldp_aimd_core.simulation.simulator import Simulation
    from ldp_aimd_services.report.trace import tracing

    scenario = read(file, capacity, columns, costs_too=True)
    run = QuotaSimulation(scenario, seed) if scenario.pool.limits else Simulation(scenario, seed)
    picture = open_plot(plot)
    if not as_json:
        describe_logs(scenario)
    with tracing(trace, run) as write:
        play(run, steps or scenario.length, picture, each_step=write, as_json=as_json)
    warn_of_outcome(run)
    run.finish()
    show(run, run.result(), as_json, picture, "broadcast")
