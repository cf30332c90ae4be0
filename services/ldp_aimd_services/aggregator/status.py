"""The status page, and the JSON that it and `ldp-aimd status` read: the metrics, arranged by pool."""

import math
from collections import defaultdict
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from aiohttp import web

from ldp_aimd_core.protocol.root import RootCoordinator
from ldp_aimd_services.aggregator.driver import PoolDriver, RootDriver
from ldp_aimd_services.aggregator.metrics import AggregatorMetrics, Observed

FORMAT = "ldp-aimd-status/1"

_COUNTS = ("agents", "members", "late_members", "expired_members", "steps", "broadcast_bits")
_FILES = {
    "index.html": "text/html",
    "status.css": "text/css",
    "status.js": "text/javascript",
    "status-chart.js": "text/javascript",
    "status-icon.svg": "image/svg+xml",
}
_HEADERS = {
    # Trusted types make the browser refuse any string as markup, so names can only ever be text.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

# By a metric's name, and then the values of its labels.
Figures = Mapping[str, Mapping[tuple[str, ...], float]]


def status_routes(aggregator: Observed) -> list[web.RouteDef]:
    async def as_json(_: web.Request) -> web.Response:
        return web.json_response(_status(aggregator), headers=_HEADERS)

    return [web.get("/status.json", as_json), *(_file_route(name, kind) for name, kind in _FILES.items())]


def _file_route(name: str, kind: str) -> web.RouteDef:
    body = (files(__package__) / "status_page" / name).read_bytes()

    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

    return web.get("/" + name.removesuffix("index.html"), send)


def _status(aggregator: Observed) -> dict[str, Any]:
    figures: dict[str, dict[tuple[str, ...], float]] = defaultdict(dict)
    for family in AggregatorMetrics(aggregator).collect():
        values = {tuple(sample.labels.values()): sample.value for sample in family.samples}
        figures[family.name.removeprefix("ldp_aimd_")] = values
    return {
        "format": FORMAT,
        "last_reload_successful": aggregator.last_reload_successful,
        "pools": {name: _pool(name, driver, figures) for name, driver in aggregator.drivers.items()},
    }


def _pool(name: str, driver: PoolDriver[Any], figures: Figures) -> dict[str, Any]:
    counts = {key: int(figures[key].get((name,), 0)) for key in _COUNTS}
    # A sum over one member, or over members of which only one has an agent, is that member's demand.
    lone = min(counts["members"], counts["agents"]) == 1
    state, note = _state(driver, counts["members"], lone)
    params = driver.coordinator and driver.coordinator.params  # a relay learns them from above
    return {
        "state": state,
        "note": note,
        "relay": not isinstance(driver, RootDriver),
        "kind": params and params.kind,
        "rule": params and params.rule,
        **counts,
        "resources": {
            resource: {
                "capacity": figures["capacity"][name, resource],
                "demand": None if lone else figures["demand"][name, resource],
                "capacity_events": int(figures["capacity_events"][name, resource]),
                "price": figures["price"].get((name, resource)),
            }
            for resource in (params.resources if params else ())
        },
    }


def _state(driver: PoolDriver[Any], members: int, lone: bool) -> tuple[str, str | None]:
    if driver.waiting and isinstance(driver.coordinator, RootCoordinator):
        left = math.ceil(driver.coordinator.waits_until - driver.loop.time())
        return "waiting", f"No new grants for {left:,} s more: agents may hold some from before the start."
    if driver.waiting:
        return "waiting", "The aggregator above is out of reach, or is waiting after its own start."
    if not members:
        return "empty", "No member has joined, or all have left."
    return "running", "The demand is not shown while it is one member's." if lone else None
