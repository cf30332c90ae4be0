"""`ldp-aimd agent`: one agent, as a service beside a program in any language."""

import asyncio
from dataclasses import replace
from pathlib import Path

import click

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.cli.service import allow_many_files, service_options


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
@click.option(
    "--https",
    metavar="H:P",
    help="The same, for other machines, as a sidecar needs. Only this address then uses [service_tls].",
)
@service_options
def command(
    agent: Path,
    aggregator: str | None,
    name: str | None,
    listen: str,
    http: str,
    https: str | None,
    insecure: bool,
    mesh: bool,
    keep_trying: bool,
    log_format: str,
    log_level: str,
) -> None:
    """Run an agent beside a program in any language.

    The file is read again when it changes, and on SIGHUP.
    """
    from ldp_aimd_services.agent.served import Way, cost_unquoted
    from ldp_aimd_services.agent.server import Service
    from ldp_aimd_services.agent.source import ByTeam, TeamSource
    from ldp_aimd_services.config import read_agent
    from ldp_aimd_services.serving.address import Address
    from ldp_aimd_services.serving.logs import log_to_stderr
    from ldp_aimd_services.serving.reloads import Reloads
    from ldp_aimd_services.serving.signals import finish_on_signal

    grpc_address = Address.parse(listen, "--listen")
    http_address = Address.parse(http, "--http")
    https_address = Address.parse(https, "--https") if https else None

    def read(path: Path) -> ByTeam:
        with cost_unquoted():
            file = read_agent(path)
        if name is not None:
            file = replace(file, spec=replace(file.spec, name=name), named=True)
        return {"": replace(file, aggregator=aggregator or file.aggregator, keep_trying=keep_trying)}

    source = TeamSource(agent, read)
    files = source.load()
    if not (address := files[""].aggregator):
        raise InputError(f'{agent}: no aggregator; add aggregator = "HOST:PORT", or pass --aggregator')
    if https and not files[""].service_tls:
        raise InputError(f"{agent}: --https needs a certificate; add [service_tls] with a cert and a key")
    log_to_stderr(log_format, log_level)
    allow_many_files()

    async def run() -> None:
        service = Service(files, Way(address), http_address, https_address)
        with Reloads(service.registry).following(lambda: service.apply(source.load()), source):
            await service.run(grpc_address, insecure, mesh, finish_on_signal())

    asyncio.run(run())
