"""`ldp-aimd demo`: a scenario over real gRPC."""

import contextlib
import os
import signal
from pathlib import Path

import click

from ldp_aimd_core.errors import InputError
from ldp_aimd_core.inputs.limits import STEPS
from ldp_aimd_services.cli.scenario import default_steps, open_plot, play, scenario_options
from ldp_aimd_services.cli.service import allow_many_files

_PACKAGED = Path(__file__).parent.parent / "scenarios" / "default.toml"
_HUMAN_PACE = 0.1


@click.command("demo")
@click.argument("file", type=click.Path(path_type=Path), metavar="[SCENARIO]", default=_PACKAGED)
@scenario_options
@click.option("--watch", is_flag=True, help="Go at the pool's own pace until Ctrl-C, to watch on its page.")
@click.option("--http", metavar="H:P", help="The page and metrics, on loopback.  [default: a free port]")
def command(
    file: Path,
    steps: int | None,
    capacity: float | None,
    as_json: bool,
    plot: Path | None,
    watch: bool,
    http: str | None,
) -> None:
    """Run a scenario over real gRPC on loopback.

    It starts an aggregator and a stream for each agent. Without SCENARIO, five teams share a quota.
    """
    from ldp_aimd_services.config import read_scenario
    from ldp_aimd_services.listening import Address
    from ldp_aimd_services.scenarios.live import LiveRunner
    from ldp_aimd_services.scenarios.outcome import Outcome

    if watch and plot and not steps:
        raise InputError("--plot with --watch needs --steps")
    address = Address.parse(http or "127.0.0.1:0", "--http")
    if not address.loopback:
        raise InputError("--http: a demo stays on loopback; use `ldp-aimd serve` for anything more")
    scenario, picture = read_scenario(file, capacity), open_plot(plot)
    allow_many_files()
    if all(spec.count == 1 for spec in scenario.agents):
        _keep_to_one_core()
    # A script's background job starts with SIGINT ignored, which would leave SIGTERM with no effect either.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with LiveRunner(scenario, (scenario.pool.step_interval or _HUMAN_PACE) if watch else 0.0, address) as run:
        try:
            if watch:
                click.echo(f"Watch the pool at {run.page}/ (Ctrl-C ends it)", err=as_json)
            play(run, steps or (STEPS if watch else default_steps(scenario)), picture, progress=not watch)
        except KeyboardInterrupt:
            if not watch:
                raise
            run.halt()
        scraped = run.scrape()
        events = [int(scraped["ldp_aimd_capacity_events_total", name]) for name in run.pool.params.resources]
        outcome = Outcome(run, int(scraped["ldp_aimd_broadcast_bits_total", None]), events)
    outcome.show(as_json, "scraped from the aggregator")
    if picture:
        picture.save(run)


def _keep_to_one_core() -> None:
    """Lone agents' threads take turns at the interpreter, and waking one on another core doubles the time."""
    with contextlib.suppress(AttributeError, OSError):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[os.getpid() % len(cores)]})
