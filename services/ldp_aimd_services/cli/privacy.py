"""`ldp-aimd privacy`: finds a budget for a secret, shows the noise of a budget, or reads a ledger."""

import json
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import click

from ldp_aimd_core.model.errors import InputError

_EVENTS = (1, 100, 10_000, 100_000)
_LAST_DATE = datetime(9999, 1, 1, tzinfo=UTC).timestamp()
Report = dict[str, Any]


@click.command("privacy")
@click.option("--weight", "weights", type=float, multiple=True, help="Twice: two weights to be confused.")
@click.option("--cost", "costs", multiple=True, metavar="FORMULA", help="Twice: two costs to be confused.")
@click.option(
    "--min", "low", multiple=True, metavar="RESOURCE=AMOUNT", help="The bounds of --cost.  [default: 0]"
)
@click.option(
    "--max", "high", multiple=True, metavar="RESOURCE=AMOUNT", help="The agent's max, or the capacity."
)
@click.option("--epsilon", type=float, help="The budget to work out.")
@click.option("--delta", type=float, help="Its delta; Laplace noise needs none.")
@click.option(
    "--sensitivity",
    type=float,
    multiple=True,
    help="The difference in marginal cost to hide. Repeat it for each resource.  [default: 1]",
)
@click.option("--scope", type=click.Choice(["lifetime", "event"]), help="[default: lifetime]")
@click.option(
    "--mechanism", type=click.Choice(["gaussian", "laplace"]), help="[default: the one with less noise]"
)
@click.option(
    "--releases", type=float, metavar="N", help="Per resource; in event scope, the events to add up."
)
@click.option("--ledger", metavar="FILE", help="Show what this ledger has spent, in place of a budget.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    weights: Sequence[float],
    costs: Sequence[str],
    low: Sequence[str],
    high: Sequence[str],
    ledger: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Plan a privacy budget, or read a ledger.

    \b
    ldp-aimd privacy --weight 3 --weight 3.75
    ldp-aimd privacy --cost '5*x^4' --cost '5.5*x^4' --max x=6
    ldp-aimd privacy --epsilon 3 --delta 1e-5 --sensitivity 0.02
    ldp-aimd privacy --scope event --epsilon 0.2 --delta 0.01 --releases 50000
    ldp-aimd privacy --ledger search.ledger
    """
    settings = {key: value for key, value in options.items() if value not in (None, ())}
    if weights or costs or low or high:
        from ldp_aimd_services.cli.confusion import confusion

        found = confusion(weights, costs, low, high, settings | ({"ledger": ledger} if ledger else {}))
        click.echo(json.dumps(found)) if as_json else _show_confusion(found)
        return
    if ledger is not None and settings:
        raise InputError(f"--ledger shows what was spent and takes no budget (drop --{next(iter(settings))})")
    if ledger is None and "epsilon" not in settings:
        raise InputError(
            "give --weight or --cost twice, or give --epsilon to plan a budget, "
            "or --ledger to see what one has spent"
        )
    report = _plan(settings) if ledger is None else _spending(ledger)
    if as_json:
        click.echo(json.dumps(report))
    elif ledger is None:
        _show_plan(report)
    else:
        _show_spending(report)


def _plan(settings: dict[str, Any]) -> Report:
    """Report the noise that a budget needs, and what its releases add up to."""
    from ldp_aimd_core.privacy import accounting
    from ldp_aimd_core.privacy.budget import MAX_RELEASES, Budget

    sensitivities = settings.pop("sensitivity", (1.0,))
    events = settings.pop("releases", None) if settings.get("scope") == "event" else None
    if events is not None and not (1 <= events <= MAX_RELEASES and events.is_integer()):
        raise InputError(f"--releases: must be a whole number from 1 to {MAX_RELEASES:g}, not {events:g}")
    # Each sensitivity is checked as a budget of its own, so that messages quote no made-up resource name.
    for sensitivity in sensitivities:
        Budget(sensitivity=sensitivity, **settings)
    budget = Budget(sensitivity={str(place): each for place, each in enumerate(sensitivities)}, **settings)
    ratio, delta = accounting.ratio_of(budget, len(sensitivities)), accounting.delta_of(budget)
    if budget.scope == "lifetime":
        counts = [int(accounting.releases_of(budget))]
    else:
        counts = [int(events)] if events else list(_EVENTS)
    pooled = accounting.pools_releases(budget)
    losses = [
        accounting.loss_of(budget.mechanism, ratio, count * len(sensitivities), pooled) for count in counts
    ]
    deviation = accounting.DEVIATION[budget.mechanism]
    return {
        "scope": budget.scope,
        "mechanism": budget.mechanism,
        "epsilon": budget.epsilon,
        "delta": budget.delta or 0.0,
        "noise": [
            {"sensitivity": each, "scale": each / ratio, "deviation": each / ratio * deviation}
            for each in sensitivities
        ],
        "totals": [
            {"releases": count, "epsilon": accounting.epsilon_of(loss, delta), "delta": delta}
            for count, loss in zip(counts, losses, strict=True)
        ],
    }


def _spending(path: str) -> Report:
    """Report what each agent in a ledger has spent, and what it has left."""
    from ldp_aimd._ledger.ledger import read
    from ldp_aimd_core.privacy.account import loss_in, stated

    agents = {}
    for name, record in read(path).items():
        account = record.account
        spent, delta = stated(loss_in(account.total), account.delta)
        renews = account.period_start is not None
        # The private fleets of earlier versions spread their releases evenly, and had none to spare.
        refills = renews and not any(resource.startswith("sum ") for resource, _ in account.total)
        counted = stated(loss_in(account.period), account.delta)[0] if refills else spent
        releases: dict[str, int] = {}
        for (resource, _), tally in account.total.items():
            releases[resource] = releases.get(resource, 0) + round(tally.releases)
        period_end = datetime.fromtimestamp(min(max(account.period_end, 0), _LAST_DATE), UTC)
        agents[name] = {
            "epsilon_spent": spent,
            "delta": delta,
            "releases": releases,
            "epsilon": account.epsilon,
            # Calibration leaves a sliver of every budget that no release fits into.
            "epsilon_remaining": account.epsilon and round(max(account.epsilon - counted, 0.0), 6),
            "period_end": period_end.isoformat(timespec="seconds") if renews else None,
        }
    return {"agents": agents}


def _show_confusion(report: Report) -> None:
    def toml(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {', '.join(f'{key} = {toml(each)}' for key, each in value.items())} }}"
        return f"{value:g}"

    rows = report["budgets"]
    epsilon = rows[len(rows) // 2]["epsilon"]
    click.echo(f"This confuses them:  privacy = {toml({'epsilon': epsilon, **report['privacy']})}")
    _table(
        ["Epsilon", "The best observer guesses right", "The share is typically off by"],
        (
            [
                row["epsilon"],
                f"at most {math.ceil(row['best_guess'] * 1000) / 1000:.1%}",
                f"{row['share_error']:.1%}",
            ]
            for row in rows
        ),
    )
    click.echo("A coin guesses right half the time. Bounds are not hidden, so take none from the secret.")
    click.echo("The error is that of a simulated pool of such agents, some larger and some smaller.")


def _show_plan(report: Report) -> None:
    noise, totals = report["noise"], report["totals"]
    setting = (
        f"{report['mechanism'].title()} noise for epsilon {report['epsilon']:g}, delta {report['delta']:g}"
    )
    if report["scope"] == "lifetime":
        count = totals[0]["releases"]
        click.echo(f"{setting} in all, over {count:,} releases of each resource.")
        _table(
            ["Sensitivity", "Noise scale", "Deviation of one release", "Of all in one reading"],
            (
                [
                    *each.values(),
                    each["deviation"] / count ** (1 if report["mechanism"] == "laplace" else 0.5),
                ]
                for each in noise
            ),
        )
        return
    click.echo(f"{setting} per resource and event.")
    _table(["Sensitivity", "Noise scale", "Deviation of one release"], ([*each.values()] for each in noise))
    _table(
        ["Events of each resource", f"Total epsilon at delta {totals[0]['delta']:g}"],
        ([f"{total['releases']:,}", total["epsilon"]] for total in totals),
    )


def _show_spending(report: Report) -> None:
    if not report["agents"]:
        click.echo("Nothing has been spent.")
        return
    _table(
        ["Agent", "Releases", "Epsilon spent", "At delta", "Budget", "Left", "Period ends"],
        (
            [
                name or "-",
                ", ".join(f"{resource} {count:,}" for resource, count in agent["releases"].items()) or "0",
                agent["epsilon_spent"],
                agent["delta"],
                agent["epsilon"] or "per event",
                "-" if agent["epsilon"] is None else agent["epsilon_remaining"],
                (agent["period_end"] or "never").replace("T", " ").replace("+00:00", " UTC"),
            ]
            for name, agent in report["agents"].items()
        ),
    )


def _table(headings: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    from rich.console import Console

    from ldp_aimd_services.report.tables import table

    cells = ([cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in rows)
    Console().print(table(headings, cells, names=0))
