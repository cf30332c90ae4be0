"""`ldp-aimd gateway`: the proxy for all the teams of a pools file."""

import asyncio
import functools
import secrets
import tempfile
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
    from ldp_aimd._session.host import Host
    from ldp_aimd_services.agent.served import Way
    from ldp_aimd_services.agent.server import Service
    from ldp_aimd_services.agent.source import ByTeam, TeamSource
    from ldp_aimd_services.aggregator.access import Proof
    from ldp_aimd_services.aggregator.local_link import LocalLink
    from ldp_aimd_services.aggregator.running import run_aggregator
    from ldp_aimd_services.aggregator.settings import Source
    from ldp_aimd_services.config import read_pools
    from ldp_aimd_services.config.gateway import derived_token, secrets_behind_token
    from ldp_aimd_services.serving.address import Address
    from ldp_aimd_services.serving.bearer import digest
    from ldp_aimd_services.serving.logs import log_to_stderr
    from ldp_aimd_services.serving.reloads import Reloads
    from ldp_aimd_services.serving.signals import finish_on_signal

    for flag, value in ("--listen", listen), ("--status", status), ("--store", store), ("--fresh", fresh):
        if aggregator and value:
            raise InputError(f"{flag} is for the gateway's own aggregator, and with --aggregator it has none")

    def read(path: Path) -> ByTeam:
        if not (files := read_pools(path).gateway):
            raise InputError(
                f'{path}: no team has a token; add one under [teams]: search.token_file = "search.token"'
            )
        return files

    def load() -> ByTeam:
        """Unless [gateway] names a token, a replica derives one."""
        files = source.load()
        if not aggregator or any(file.token_file for file in files.values()):
            return files
        if not (behind := secrets_behind_token(files)):
            raise InputError(
                f"{pools}: its one team has every secret of the file, so the aggregator could not tell that "
                "team from a replica; add token_file under [gateway]"
            )
        _put(token_file(), derived_token(behind))
        return {team: replace(file, token_file=token_file()) for team, file in files.items()}

    @functools.cache
    def token_file() -> Path:
        return Path(click.get_current_context().with_resource(tempfile.TemporaryDirectory()), "token")

    http_address = Address.parse(http, "--http")
    grpc_address = Address.parse(listen or "127.0.0.1:7070", "--listen")
    page = Address.parse(status or "127.0.0.1:7071", "--status")
    source = TeamSource(pools, read)
    files = load()
    log_to_stderr(log_format, log_level)
    allow_many_files()

    async def as_replica(address: str) -> None:
        service = Service(files, Way(address), http_address)
        with Reloads(service.registry).following(lambda: service.apply(load()), source):
            await service.run(None, insecure, mesh, finish_on_signal())

    async def with_its_own() -> None:
        settings = Source(pools, token := secrets.token_hex())
        proof = Proof(digest(token), frozenset())
        http_address.check_free("--http")
        page.check_free("--status")
        async with run_aggregator(
            settings, grpc_address, page, fresh, store, insecure=insecure, mesh=mesh
        ) as own:
            link = functools.partial(LocalLink, own.queue_streams, proof, asyncio.get_running_loop())
            host = Host(connect=lambda _address, _token_file, _tls, member, *_: link(member))
            service = Service(files, Way(str(own.address), host), http_address)

            def reload() -> None:
                service.check(new := load())
                own.apply(settings.load())
                service.apply(new)

            with own.reloads.following(reload, source, settings):
                await service.run(None, insecure, mesh, own.done)

    asyncio.run(as_replica(aggregator) if aggregator else with_its_own())


def _put(path: Path, token: str) -> None:
    """Replace the file in one step, since the connection to the aggregator may read it at any moment."""
    if not (path.exists() and path.read_text() == token):
        (draft := path.with_suffix(".new")).write_text(token)
        draft.replace(path)
