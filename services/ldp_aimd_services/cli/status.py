"""`ldp-aimd status`: prints what a running aggregator's status page shows."""

import json
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from ldp_aimd_core.model.errors import InputError, printable
from ldp_aimd_services.aggregator.status_format import FORMAT, TRIES_FOR_THE_LEADER
from ldp_aimd_services.serving.address import Address

if TYPE_CHECKING:
    from rich.table import Table

_TIMEOUT_SECONDS = 10
_MAX_BYTES = 2**27


@click.command("status")
@click.option(
    "--http", default="127.0.0.1:7071", show_default=True, metavar="H:P", help="The aggregator's --http."
)
@click.option("--token-file", metavar="FILE", help="An operator's token, to list the members too.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(http: str, token_file: str | None, as_json: bool) -> None:
    """Show the pools of a running aggregator or relay."""
    from rich.console import Console

    # `serve` and `demo --watch` print the address as a URL, which may be pasted as it is.
    address = Address.parse(http.removeprefix("http://").removesuffix("/"), "--http")
    for _ in range(TRIES_FOR_THE_LEADER):
        if not (status := _fetch(address, token_file)).get("standby"):
            break
    if as_json:
        click.echo(json.dumps(status))
        return
    console = Console(highlight=False, markup=False, emoji=False)
    if status.get("standby"):
        console.print("This aggregator is a standby. The pools are on the one that leads.", soft_wrap=True)
    if not status["last_reload_successful"]:
        alert = "The last reload failed, so the earlier settings are in force. The log gives the cause.\n"
        console.print(alert, style="red", soft_wrap=True)
    if trouble := status.get("store_error"):
        alert = f"The store can't be used, so limits that reset will stop granting: {printable(trouble)}\n"
        console.print(alert, style="red", soft_wrap=True)
    for name, pool in status["pools"].items():
        for place, line in enumerate(_lines(name, pool)):
            console.print(printable(line), style="" if place else "bold", soft_wrap=True)
        console.print(*_tables(pool))


def _fetch(address: Address, token_file: str | None) -> dict[str, Any]:
    # urllib is no use here: it would go through the environment's proxy and follow redirects.
    from http.client import HTTPConnection, HTTPException, InvalidURL

    from ldp_aimd._wire.credentials import bearer

    headers = dict(bearer(token_file))
    where, fix = printable(str(address)), "pass --http with the address that `ldp-aimd serve` has for --http"
    try:
        connection = HTTPConnection(address.host, address.port, timeout=_TIMEOUT_SECONDS)
        connection.connect()
    except (OSError, UnicodeError, InvalidURL) as error:
        cause = (error.strerror or str(error)).lower() if isinstance(error, OSError) else "not a host's name"
        raise InputError(f"cannot reach {where}: {cause}; start the aggregator, or {fix}") from None
    try:
        connection.request("GET", "/status.json", headers=headers)
        response = connection.getresponse()
        denied, status = response.status == 401, json.loads(response.read(_MAX_BYTES))
    except TimeoutError:
        raise InputError(f"{where} gave no answer in {_TIMEOUT_SECONDS} s; try again, or {fix}") from None
    except (OSError, HTTPException, ValueError):
        denied, status = False, None
    finally:
        connection.close()
    if denied and token_file:
        raise InputError(f"{where} does not take the token in {token_file} for an operator's")
    if not isinstance(status, dict) or status.get("format") != FORMAT:
        raise InputError(f"{where} is not an aggregator's HTTP port; {fix}")
    if token_file and not status.get("operator_token"):
        raise InputError(f"{where} lists its members to nobody; add operator_token_file to its pools file")
    return status


def _lines(name: str, pool: dict[str, Any]) -> Iterator[str]:
    rule = "by team" if pool.get("teams") else pool["rule"] and f"{pool['rule']} rule"
    params = [pool["kind"], rule, pool["relay"] and "relayed"]
    yield f"{name}: {pool['state']} ({', '.join(filter(None, params))})"
    if pool["note"]:
        yield f"  {pool['note']}"
    m, steps = len(pool["resources"]), pool["steps"]
    members, late, expired = pool["members"], pool["late_members"], pool["expired_members"]
    yield f"  agents   {pool['agents']:,}"
    yield f"  members  {members:,} ({late:,} late; {expired:,} expired)"
    if not pool.get("teams"):
        yield f"  steps    {steps:,}"
        yield f"  bits     {pool['broadcast_bits']:,} broadcast; m x K = {m:,} x {steps:,} = {m * steps:,}"
    if (sent := pool.get("answer_bytes")) is not None:
        allowed = pool["allowed_answer_bytes"]
        verdict = "MORE THAN the" if sent > allowed else "within the"
        yield f"  bytes    {sent:,} in answers, {verdict} {allowed:,} that those bits need"
    for name, resource in pool["resources"].items():
        if resource.get("resets") == "never":
            yield f"  {name:<8} {_number(resource['left'])} left, and it never resets"
        elif "resets_at" in resource:
            end = datetime.fromtimestamp(resource["resets_at"]).astimezone()
            yield f"  {name:<8} {_number(resource['left'])} left until {end:%Y-%m-%d %H:%M %Z}"


def _tables(pool: dict[str, Any]) -> Iterator["Table | str"]:
    from ldp_aimd_services.report.tables import table

    resources, teams = pool["resources"], pool.get("teams")
    # In a pool with teams each member has its own bit, and the operator's weights need no price.
    of_bits = () if teams else ("event rate", "price")
    headings = (
        "resource",
        "used" if pool["kind"] == "quota" else "demand",
        "capacity",
        "of capacity",
        *of_bits,
    )
    rows = (_resource(name, pool)[: len(headings)] for name in resources)
    yield table(headings, rows) if resources else ""
    if teams:
        keys = "weight", "members", "calls", "waiting_calls", "mean_wait_seconds"
        rows = ([name, *(_number(team[key]) for key in keys)] for name, team in teams.items())
        yield table(("team", "weight", "members", "calls", "waiting", "mean wait (s)"), rows)
        uses = "used", "floor", "cap", "left"
        rows = (
            [name, resource, *(_number(figures.get(key)) for key in uses)]
            for name, team in teams.items()
            for resource, figures in team["resources"].items()
        )
        yield table(("team", "resource", *uses), rows, names=2)
    if members := pool.get("member_list"):
        yield table(
            ("member", "state", "agents", *(f"gets of {name}" for name in resources)), map(_member, members)
        )


def _resource(name: str, pool: dict[str, Any]) -> list[str]:
    resource = pool["resources"][name]
    demand, capacity = resource.get("used", resource["demand"]), resource["capacity"]
    part = "-" if demand is None or not capacity else f"{demand / capacity:.1%}"
    events = f"{resource['capacity_events'] / pool['steps']:.1%}" if pool["steps"] else "-"
    return [name, _number(demand), _number(capacity), part, events, _number(resource["price"])]


def _member(member: dict[str, Any]) -> list[str]:
    state = "missing" if member.get("missing") else "late" if member["late"] else "on time"
    return [member["name"], state, f"{member['agents']:,}", *map(_number, member["gets"].values())]


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 10_000 <= abs(value) < 1e12 else f"{value:,.5g}"
