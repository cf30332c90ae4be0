"""`ldp-aimd gateway`: the proxy for all the teams of a pools file."""

import asyncio
import contextlib
import secrets
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.cli.service import aggregator_options, allow_many_files, service_options


@click.command("gateway")
@click.argument("pools", type=click.Path(path_type=Path), metavar="FILE")
@click.option(
    "--http",
    default="127.0.0.1:7073",
    show_default=True,
    metavar="H:P",
    help="The proxy, the JSON API, metrics and probes.",
)
@click.option("--aggregator", metavar="H:P", help="Be one of many replicas, with no aggregator of its own.")
@click.option("--listen", metavar="H:P", help="Its own aggregator's gRPC.  [default: 127.0.0.1:7070]")
@click.option("--status", metavar="H:P", help="Its own aggregator's status page.  [default: 127.0.0.1:7071]")
@aggregator_options
@service_options
def command(
    pools: Path,
    http: str,
    aggregator: str | None,
    listen: str | None,
    status: str | None,
    fresh: bool,
    store: Path | None,
    keep_trying: bool,
    insecure: bool,
    mesh: bool,
    log_format: str,
    log_level: str,
) -> None:
    """Run the proxy for all teams, whose tokens are their API keys.

    The file is read again when it changes, and on SIGHUP.
    """
    from ldp_aimd_services.agent.server import Service
    from ldp_aimd_services.agent.source import ByTeam, TeamSource
    from ldp_aimd_services.aggregator.running import run_aggregator
    from ldp_aimd_services.aggregator.settings import Source
    from ldp_aimd_services.config import read_pools
    from ldp_aimd_services.serving.listening import Address, log
    from ldp_aimd_services.serving.logs import log_to_stderr
    from ldp_aimd_services.serving.reloads import Reloads
    from ldp_aimd_services.serving.signals import finish_on_signal

    for flag, value in ("--listen", listen), ("--status", status), ("--store", store), ("--fresh", fresh):
        if aggregator and value:
            raise InputError(f"{flag} is for the gateway's own aggregator, and with --aggregator it has none")

    own_token = None if aggregator else click.get_current_context().with_resource(_new_token())

    def read(path: Path) -> ByTeam:
        if not (files := read_pools(path, own_token).gateway):
            raise InputError(
                f'{path}: no team has a token; add one under [teams]: search.token_file = "search.token"'
            )
        return files if aggregator else {team: replace(file, tls=None) for team, file in files.items()}

    http_address = Address.parse(http, "--http")
    grpc_address = Address.parse(listen or "127.0.0.1:7070", "--listen")
    page = Address.parse(status or "127.0.0.1:7071", "--status")
    source = TeamSource(pools, read)
    files = source.load()
    log_to_stderr(log_format, log_level)
    allow_many_files()
    if any(file.token_file == file.service_token_file for file in files.values()):
        log.warning(
            "the aggregator cannot tell this gateway from a team that joins it directly, so it must believe "
            "what such a team claims back of a budget; add token_file under [gateway]"
        )

    async def as_replica(address: str) -> None:
        service = Service(files, address, http_address)
        with Reloads(service.registry).following(lambda: service.apply(source.load()), source):
            await service.run(None, insecure, mesh, finish_on_signal())

    async def with_its_own() -> None:
        settings = Source(pools, own_token)
        http_address.check_free("--http")
        page.check_free("--status")
        async with run_aggregator(
            settings, grpc_address, page, fresh, store, insecure=insecure, mesh=mesh, has_gateway=True
        ) as own:
            service = Service(files, own.local_address, http_address)

            def reload() -> None:
                service.check(new := source.load())
                own.apply(settings.load())
                service.apply(new)

            with own.reloads.following(reload, source, settings):
                await service.run(None, insecure, mesh, own.done)

    asyncio.run(as_replica(aggregator) if aggregator else with_its_own())


@contextlib.contextmanager
def _new_token() -> Iterator[Path]:
    """Yield the file of a token with which the gateway proves itself to its own aggregator."""
    with tempfile.NamedTemporaryFile("w", prefix="ldp-aimd-") as file:
        print(secrets.token_hex(), file=file, flush=True)
        yield Path(file.name)
