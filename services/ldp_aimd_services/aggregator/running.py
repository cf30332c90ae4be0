"""Runs an aggregator from its start to its stop, for `serve` and for a gateway that has its own."""

import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ldp_aimd_services.aggregator.campaign import Campaign
from ldp_aimd_services.aggregator.server import Aggregator
from ldp_aimd_services.aggregator.settings import Source
from ldp_aimd_services.serving.address import Address
from ldp_aimd_services.serving.signals import finish_on_signal
from ldp_aimd_services.store.address import open_store
from ldp_aimd_services.store.files import default_store, named_store
from ldp_aimd_services.store.store import Store


@asynccontextmanager
async def run_aggregator(
    source: Source,
    listen: Address,
    http: Address,
    fresh: bool,
    store: Path | None,
    election: str | None = None,
    upstream: str | None = None,
    **options: Any,
) -> AsyncIterator[Aggregator]:
    """Its `done` is resolved by a signal. The `options` are those of `Aggregator`."""
    settings = source.load()
    records: Store | None
    if election is not None:
        lock, lease = open_store(election)
        campaign, records = Campaign(lock, lease), lock.store()
    else:
        campaign, records = None, named_store(store, source.path) if store else None
    aggregator = Aggregator(
        settings,
        upstream=upstream,
        campaign=campaign,
        store=records,
        default_store=None if upstream else partial(default_store, source.path),
        **options,
    )
    finish_on_signal(aggregator.done)
    await aggregator.start(listen, http, fresh)
    # Thousands of streams each keep objects alive for a step, and at the default threshold the garbage
    # collector would scan them many times. Rare full collections still free the streams that ended.
    gc.freeze()
    gc.set_threshold(20_000, 0, 0)
    try:
        yield aggregator
        aggregator.done = finish_on_signal()
        await aggregator.wait_for_running_calls()
    finally:
        await aggregator.stop()
