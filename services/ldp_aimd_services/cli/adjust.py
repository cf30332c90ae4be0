"""`ldp-aimd adjust`: corrects what has been spent of a budget."""

import secrets

import click

from ldp_aimd_services.cli.remote import Remote, read_amounts, remote_options


@click.command("adjust")
@click.argument("pool")
@click.argument("amounts", nargs=-1, required=True, metavar="RESOURCE=AMOUNT...")
@click.option("--team", default="", metavar="NAME", help="Change this team's count as well as the pool's.")
@click.option("--reason", default="", metavar="TEXT", help="It is shown on the bill.")
@remote_options()
def command(pool: str, amounts: tuple[str, ...], team: str, reason: str, remote: Remote) -> None:
    """Add to what has been spent of a budget in this period.

    An amount below 0 takes back a wrong charge, or allows that much more until the period ends.
    """
    given, key = read_amounts(amounts, "usd=-200"), secrets.token_hex(8)
    response = remote.operate("Adjust", id=key, pool=pool, amounts=given, team=team, reason=reason)
    for name in given:
        spent, left = (f"{round(each[name], 6):,.9g}" for each in (response.spent, response.left))
        click.echo(f"{team or pool} has spent {spent} of {name}, and has {left} left")
