"""`ldp-aimd serve`: the aggregator, or a relay."""

import asyncio
from pathlib import Path

import click

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.cli.service import aggregator_options, allow_many_files, service_options


@click.command("serve")
@click.argument("pools", type=click.Path(path_type=Path), metavar="POOLS.toml")
@click.option(
    "--listen", default="127.0.0.1:7070", show_default=True, metavar="H:P", help="gRPC, for members."
)
@click.option(
    "--http",
    default="127.0.0.1:7071",
    show_default=True,
    metavar="H:P",
    help="Status page, metrics and probes.",
)
@click.option("--upstream", metavar="H:P", help="Be a relay to the aggregator at this address.")
@click.option("--election", metavar="URL", help="Be one of several: etcd://H:P/KEY or kubernetes://NAME.")
@aggregator_options
@service_options
def command(
    pools: Path,
    listen: str,
    http: str,
    fresh: bool,
    upstream: str | None,
    election: str | None,
    store: Path | None,
    keep_trying: bool,
    insecure: bool,
    mesh: bool,
    log_format: str,
    log_level: str,
) -> None:
    """Run the aggregator, or a relay.

    The file is read again when it changes, and on SIGHUP.
    """
    from ldp_aimd_services.aggregator.running import run_aggregator
    from ldp_aimd_services.aggregator.settings import Source
    from ldp_aimd_services.serving.address import Address
    from ldp_aimd_services.serving.logs import log_to_stderr

    if fresh and upstream:
        raise InputError("--fresh is for the aggregator at the top; a relay never waits")
    if election and upstream:
        raise InputError("--election is for aggregators at the top; relays all serve at once")
    if store and election:
        raise InputError("--store is for a single aggregator; with --election, the election's store is used")
    if store and upstream:
        raise InputError("--store is for the aggregator at the top; a relay stores nothing")
    grpc_address = Address.parse(listen, "--listen")
    http_address = Address.parse(http, "--http")
    log_to_stderr(log_format, log_level)
    allow_many_files()

    async def serve() -> None:
        source, options = Source(pools), {"insecure": insecure, "mesh": mesh, "keep_trying": keep_trying}
        async with run_aggregator(
            source, grpc_address, http_address, fresh, store, election, upstream, **options
        ) as aggregator:
            with aggregator.reloads.following(lambda: aggregator.apply(source.load()), source):
                await aggregator.done

    asyncio.run(serve())
