"""The status page, and the JSON that it and `ldp-aimd status` read."""

import ipaddress
import math
from collections import defaultdict
from importlib.resources import files
from typing import Any

from aiohttp import web

from ldp_aimd_core.model.stored import StoredBill
from ldp_aimd_core.protocol.snapshot import LimitSnapshot, Snapshot, TeamSnapshot
from ldp_aimd_core.quota.figures import bills
from ldp_aimd_services.aggregator.metrics import Observed, pool_counts
from ldp_aimd_services.aggregator.queue_driver import QuotaDriver
from ldp_aimd_services.aggregator.served_pool import ServedPool, ServedRoot
from ldp_aimd_services.aggregator.status_format import FORMAT
from ldp_aimd_services.config.periods import period_name
from ldp_aimd_services.serving import bearer

_COUNTS = (
    "agents",
    "members",
    "late_members",
    "missing_members",
    "expired_members",
    "steps",
    "broadcast_bits",
)
_PRICE_MEANINGS = {
    "supply": (
        "The price is what one more unit is worth to an agent that is short of it. It rises when agents want "
        "more than there is, and is 0 when there is enough. An agent with a weight gets it over the price."
    ),
    "quota": (
        "Agents whose calls wait share the quota in proportion to their demands. An agent with a weight "
        "demands it over the price, which moves only while calls wait."
    ),
    "load": (
        "The price is what one more unit of load costs the agents that can still take it. Each agent takes "
        "load until its own marginal cost reaches the price."
    ),
}
_FILES = {
    "index.html": "text/html",
    "status.css": "text/css",
    "status.js": "text/javascript",
    "status-bill.js": "text/javascript",
    "status-chart.js": "text/javascript",
    "status-members.js": "text/javascript",
    "status-teams.js": "text/javascript",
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


def status_routes(aggregator: Observed) -> list[web.RouteDef]:
    async def as_json(request: web.Request) -> web.Response:
        # A proxy in front may add a header of its own, which is no attempt at the members' list.
        token, tokens = (
            bearer.shown(request.headers.get("Authorization", "")),
            aggregator.settings.operator_tokens,
        )
        if token and tokens and not (aggregator.trusts_the_network or _is_loopback(request.remote)):
            error = "this port has no TLS, so it takes a token only over loopback, as through a tunnel"
            return web.json_response({"error": error}, status=403, headers=_HEADERS)
        if token and tokens and token not in set(map(bearer.digest, tokens)):
            headers = {**_HEADERS, "WWW-Authenticate": "Bearer"}
            return web.json_response(
                {"error": "this is not an operator's token"}, status=401, headers=headers
            )
        status = _status(aggregator, bool(token and tokens))
        response = web.json_response(status, headers=_HEADERS)
        if status["standby"]:
            response.force_close()  # behind a load balancer, the next connection may reach the leader
        return response

    return [web.get("/status.json", as_json), *(_file_route(name, kind) for name, kind in _FILES.items())]


def _is_loopback(peer: str | None) -> bool:
    return peer is not None and ipaddress.ip_address(peer.removeprefix("::ffff:")).is_loopback


def _file_route(name: str, kind: str) -> web.RouteDef:
    body = (files(__package__) / "status_page" / name).read_bytes()

    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

    return web.get("/" + name.removesuffix("index.html"), send)


def _status(aggregator: Observed, operator: bool) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "last_reload_successful": aggregator.reloads.last_successful,
        "standby": aggregator.campaign is not None and not aggregator.campaign.leads(),
        "store_error": (aggregator.state and aggregator.state.trouble) or None,
        "operator_token": bool(aggregator.settings.operator_tokens),
        "pools": {name: _pool(driver, operator) for name, driver in aggregator.drivers.items()},
    }


def _pool(driver: ServedPool, operator: bool) -> dict[str, Any]:
    now = driver.loop.time()
    snapshot = driver.snapshot()  # a relay may not have one yet
    counts = pool_counts(snapshot) if snapshot else dict.fromkeys(_COUNTS, 0)
    # A sum over one member, or over members of which only one has an agent, is that member's demand.
    teams = _teams(snapshot) if snapshot else {}
    hidden = min(counts["members"], counts["agents"]) == 1 and not teams
    state, note = _state(snapshot, hidden, now)
    params = snapshot.params if snapshot else None
    return {
        "state": state,
        "note": note,
        "relay": not isinstance(driver, ServedRoot),
        "kind": params and params.kind,
        "rule": params and params.rule,
        "price_meaning": _PRICE_MEANINGS.get(params.kind)
        if params and params.rule != "paper" and not teams
        else None,
        **counts,
        "answer_bytes": driver.bound and driver.bytes["sent", "answer"],
        "allowed_answer_bytes": driver.bound and driver.bound.allowed,
        "resources": _resources(snapshot, hidden) if snapshot else {},
        "teams": teams,
        "bills": _bills(driver, operator) if isinstance(driver, QuotaDriver) else {},
    } | ({"member_list": _members(snapshot) if snapshot else []} if operator else {})


def _resources(snapshot: Snapshot, hidden: bool) -> dict[str, dict[str, Any]]:
    params = snapshot.params
    resources: dict[str, dict[str, Any]] = {}
    for column, resource in enumerate(params.resources):
        resources[resource] = {
            "capacity": params.capacity[column],
            "demand": None if hidden else snapshot.demand[column],
            "capacity_events": snapshot.events[column],
            "price": snapshot.price[column] if snapshot.price else None,
        }
        if figures := snapshot.limits.get(resource):
            resources[resource] |= _limit(figures, hidden)
    return resources


def _limit(figures: LimitSnapshot, hidden: bool) -> dict[str, Any]:
    limit = figures.limit
    if limit.per:
        return {"used": None if hidden else figures.used, "per_seconds": limit.per}
    if limit.in_flight:
        return {"used": figures.used, "in_flight": True}
    return {
        "used": figures.used,
        "resets": limit.resets,
        "left": figures.available,
        "resets_at": figures.resets_at,
    }


def _teams(snapshot: Snapshot) -> dict[str, Any]:
    def of_resource(team: TeamSnapshot, resource: str) -> dict[str, float | None]:
        bounded = resource, snapshot.limits[resource].limit.capacity
        cap = team.spec.cap(*bounded)
        return {
            "used": team.gets[resource],
            "floor": team.spec.floor(*bounded) or None,
            "cap": cap if cap < math.inf else None,
        } | ({"left": team.left[resource]} if resource in team.left else {})

    return {
        name: {
            "weight": team.spec.weight,
            "members": team.members,
            "calls": (calls := sum(team.waits)),
            "waiting_calls": team.waiting,
            "mean_wait_seconds": team.waited / calls if calls else None,
            "resources": {each: of_resource(team, each) for each in snapshot.limits},
        }
        for name, team in snapshot.teams.items()
    }


def _bills(driver: QuotaDriver, operator: bool) -> dict[str, list[dict[str, Any]]]:
    """Sum each budget's last two periods by team, and for an operator by model too."""

    def summary(bill: StoredBill) -> dict[str, Any]:
        teams: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
        models: defaultdict[str, float] = defaultdict(float)
        for team, model, kind, amount in bill.lines:
            teams[team][kind] += amount
            if operator and model and kind != "adjusted":
                models[model] += amount
        period = period_name(bill.period, bill.timezone, bill.ends_at)
        return {"period": period, "teams": teams} | ({"models": models} if operator else {})

    pairs = bills(driver.pool, driver.loop.time())
    return {resource: [summary(bill) for bill in pair if bill] for resource, pair in pairs.items()}


def _members(snapshot: Snapshot) -> list[dict[str, Any]]:
    return [
        {
            "name": member.name,
            "identity": member.identity or None,
            "agents": member.agents,
            "late": member.late,
            "missing": member.missing,
            "gets": dict(zip(snapshot.params.resources, member.gets, strict=True)),
        }
        for member in sorted(snapshot.members, key=lambda member: member.name)
    ]


def _state(snapshot: Snapshot | None, hidden: bool, now: float) -> tuple[str, str | None]:
    if snapshot is None or snapshot.pause == "upstream":
        return "waiting", "The aggregator above is out of reach, or is waiting after its own start."
    if snapshot.pause == "lost_relay":
        return "waiting", "A relay has been lost. Grants stay as they are until its lease has ended."
    if snapshot.pause == "missing":
        return "waiting", "No grant rises until each missing member has returned or has been evicted."
    if snapshot.pause == "store":
        return "waiting", "No grant rises until the store can be used."
    if snapshot.pause:
        left = math.ceil(snapshot.resumes_at - now)
        if snapshot.pause == "throttled":
            return "waiting", f"Paused for {left:,} s more, after the vendor's 429."
        return "waiting", f"No new grants for {left:,} s more: agents may hold some from before the start."
    if not snapshot.members:
        return "empty", "No member has joined, or all have left."
    if any(member.missing for member in snapshot.members):
        return "running", "A missing member's devices stay counted until it returns or is evicted."
    if any(figures.slowed for figures in snapshot.limits.values()):
        return "running", "Below its stated rate and creeping back up, after the vendor's 429."
    return "running", "The demand is not shown while it is one member's." if hidden else None
