"""`ldp-aimd agent`: one agent, as a service beside a program in any language."""

import asyncio
from dataclasses import replace
from pathlib import Path

import click

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.cli.service import allow_many_files, finish_on_signal, service_options


@click.command("agent")
@click.argument("agent", type=click.Path(path_type=Path), metavar="AGENT.toml")
@click.option("--aggregator", metavar="H:P", help="In place of the one that the file names.")
@click.option("--name", help="In place of the one in the file, for replicas that share it.")
@click.option(
    "--listen", default="127.0.0.1:7072", show_default=True, metavar="H:P", help="gRPC, for your program."
)
@click.option(
    "--http",
    default="127.0.0.1:7073",
    show_default=True,
    metavar="H:P",
    help="The proxy, the JSON API, metrics and probes.",
)
@service_options
def command(
    agent: Path,
    aggregator: str | None,
    name: str | None,
    listen: str,
    http: str,
    insecure: bool,
    keep_trying: bool,
    log_format: str,
    log_level: str,
) -> None:
    """Run an agent beside a program in any language."""
    from ldp_aimd_services.agent.served import cost_unquoted
    from ldp_aimd_services.agent.server import serve
    from ldp_aimd_services.config import read_agent
    from ldp_aimd_services.serving.listening import Address
    from ldp_aimd_services.serving.logs import log_to_stderr

    grpc_address = Address.parse(listen, "--listen")
    http_address = Address.parse(http, "--http")
    with cost_unquoted():
        file = read_agent(agent)
    if name is not None:
        file = replace(file, spec=replace(file.spec, name=name), named=True)
    if keep_trying:
        file = replace(file, keep_trying=True)
    if not (address := aggregator or file.aggregator):
        raise InputError(f'{agent}: no aggregator; add aggregator = "HOST:PORT", or pass --aggregator')
    log_to_stderr(log_format, log_level)
    allow_many_files()

    async def run() -> None:
        done = asyncio.get_running_loop().create_future()
        finish_on_signal(done)
        await serve(file, address, grpc_address, http_address, insecure, done)

    asyncio.run(run())
