"""`ldp-aimd simulate`: a scenario in one process."""

from pathlib import Path

import click

from ldp_aimd_services.cli.scenario import default_steps, open_plot, play, scenario_options


@click.command("simulate")
@click.argument("file", type=click.Path(path_type=Path), metavar="SCENARIO")
@scenario_options
@click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Of the noise.  [default: 0]")
def command(
    file: Path, steps: int | None, capacity: float | None, as_json: bool, plot: Path | None, seed: int
) -> None:
    """Run a scenario in one process, with seeded noise.

    SCENARIO is a TOML file, or a table of generators with --capacity.
    """
    from ldp_aimd_core.simulation.simulator import Simulation
    from ldp_aimd_services.config import read_scenario
    from ldp_aimd_services.scenarios.outcome import Outcome

    scenario, picture = read_scenario(file, capacity), open_plot(plot)
    run = Simulation(scenario, seed)
    play(run, steps or default_steps(scenario), picture)
    Outcome(run, run.pool.broadcast_bits, run.pool.events).show(as_json, "broadcast")
    if picture:
        picture.save(run)
