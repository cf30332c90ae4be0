"""`ldp-aimd serve`: the aggregator, or a relay."""

import asyncio
import gc
import logging
import signal
from functools import partial
from pathlib import Path

import click

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.cli.service import allow_many_files, finish_on_signal, service_options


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
@click.option(
    "--fresh", is_flag=True, help="Grant at once. Safe only when no agent can hold an earlier grant."
)
@click.option("--upstream", metavar="H:P", help="Be a relay to the aggregator at this address.")
@click.option("--election", metavar="URL", help="Be one of several: etcd://H:P/KEY or kubernetes://NAME.")
@click.option(
    "--store",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Keep what must outlast a restart, such as a month's spending, in this SQLite file.  "
    "[default: POOLS.db]",
)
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
    log_format: str,
    log_level: str,
) -> None:
    """Run the aggregator, or a relay.

    The file is read again when it changes, and on SIGHUP.
    """
    from ldp_aimd_services.aggregator.campaign import Campaign
    from ldp_aimd_services.aggregator.server import Aggregator
    from ldp_aimd_services.aggregator.settings import Source
    from ldp_aimd_services.serving.listening import Address
    from ldp_aimd_services.serving.logs import log_to_stderr
    from ldp_aimd_services.store.address import open_store
    from ldp_aimd_services.store.files import default_store, named_store
    from ldp_aimd_services.store.store import Store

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
    source = Source(pools)
    settings = source.load()
    log_to_stderr(log_format, log_level)
    for note in () if upstream else settings.file.notes:
        logging.getLogger("ldp_aimd").warning("%s", note)
    allow_many_files()

    async def serve() -> None:
        records: Store | None
        if election is not None:
            lock, lease = open_store(election)
            campaign, records = Campaign(lock, lease), lock.store()
        else:
            campaign, records = None, named_store(store, pools) if store else None
        aggregator = Aggregator(
            settings,
            upstream=upstream,
            insecure=insecure,
            keep_trying=keep_trying,
            campaign=campaign,
            store=records,
            default_store=None if upstream else partial(default_store, pools),
        )
        finish_on_signal(aggregator.done)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, aggregator.reload, source)
        await aggregator.start(grpc_address, http_address, fresh)
        # Thousands of streams each keep objects alive for a step, and at the default threshold the garbage
        # collector would scan them many times. Rare full collections still free the streams that ended.
        gc.freeze()
        gc.set_threshold(20_000, 0, 0)
        following = asyncio.create_task(aggregator.follow(source))
        try:
            await aggregator.done
            aggregator.done = asyncio.get_running_loop().create_future()
            finish_on_signal(aggregator.done)
            await aggregator.wait_for_running_calls()
        finally:
            following.cancel()
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            await aggregator.stop()

    asyncio.run(serve())
