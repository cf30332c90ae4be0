"""`ldp-aimd demo`: a scenario over real gRPC."""

import contextlib
import os
import signal
from pathlib import Path

import click

from ldp_aimd_core.model.errors import Error, InputError
from ldp_aimd_core.model.limits import STEPS
from ldp_aimd_services.cli.scenario import describe_logs, open_plot, play, read, scenario_options, show
from ldp_aimd_services.cli.service import allow_many_files

_PACKAGED = Path(__file__).parent.parent / "demo" / "default.toml"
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
    columns: tuple[str, ...],
) -> None:
    """Run a scenario over real gRPC on loopback.

    It starts an aggregator and a stream for each agent. Without SCENARIO, five teams share a quota.
    """
    from ldp_aimd_services.demo.live import LiveCalls
    from ldp_aimd_services.demo.lockstep import Lockstep
    from ldp_aimd_services.demo.loopback import InterruptError
    from ldp_aimd_services.serving.address import Address

    if watch and plot and not steps:
        raise InputError("--plot with --watch needs --steps")
    address = Address.parse(http or "127.0.0.1:0", "--http")
    if not address.loopback:
        raise InputError("--http: a demo stays on loopback; use `ldp-aimd serve` for anything more")
    scenario = read(file, capacity, columns, costs_too=False)
    steps = steps or (STEPS if watch else scenario.length)
    allow_many_files()
    if all(spec.count == 1 for spec in scenario.agents):
        _keep_to_one_core()
    # A script's background job starts with SIGINT ignored, which would leave SIGTERM with no effect either.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))

    paced = watch or scenario.pool.params.handover  # a handover takes real time here
    pace = (scenario.pool.step_interval or _HUMAN_PACE) if paced else 0.0
    picture = open_plot(plot)
    if not as_json:
        describe_logs(scenario)
    stage = LiveCalls(scenario, address) if scenario.pool.limits else Lockstep(scenario, pace, address)
    try:
        run = stage.start()
        try:
            if watch:
                signal.signal(signal.SIGINT, stage.live.interrupt)
                click.echo(f"Watch the pool at {stage.live.page}/ (Ctrl-C ends it)", err=as_json)
            play(run, steps, picture, not watch, as_json=as_json)
        except InterruptError:
            stage.halt()
        received = stage.live.note_received()  # before the steps are scraped, since the pool may go on
        result = run.result()
    finally:
        stage.live.stop()
    bits, sent, allowed = received
    show(run, result, as_json, picture, f"scraped from the aggregator, and {bits:,} received by an agent")
    if allowed and not as_json:
        click.echo(f"  {'bytes':<10} {sent:,} in all the agents' answers; those bits need {allowed:,}")
    if bits > (bound := len(scenario.pool.params.resources) * result.summary["steps"]):
        raise Error(f"an agent received {bits:,} bits, which is more than m x K = {bound:,}")
    if sent > allowed:
        raise Error(f"the agents received {sent:,} bytes, which is more than m x K bits need: {allowed:,}")


def _keep_to_one_core() -> None:
    """Pin the process to one core.

    The agents' threads take turns holding the GIL, and waking one on another core doubles a step's time.
    """
    with contextlib.suppress(AttributeError, OSError):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[os.getpid() % len(cores)]})
