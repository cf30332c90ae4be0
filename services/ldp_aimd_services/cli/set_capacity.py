"""`ldp-aimd set-capacity`: overrides a pool's capacity for a stated time."""

import click

from ldp_aimd_core.model.error_text import at
from ldp_aimd_services.cli.remote import Remote, read_amounts, remote_options


@click.command("set-capacity")
@click.argument("pool")
@click.argument("capacities", nargs=-1, required=True, metavar="RESOURCE=AMOUNT...")
@click.option(
    "--for", "valid_for", required=True, metavar="TIME", help="Such as 10s. Then the fallback is in force."
)
@remote_options("Of an identity with may_set_capacity.")
def command(pool: str, capacities: tuple[str, ...], valid_for: str, remote: Remote) -> None:
    """Set a pool's capacity for a time.

    It prints the capacities that are then in force.
    """
    from ldp_aimd import set_capacity
    from ldp_aimd_core.model.durations import seconds

    capacity = read_amounts(capacities, "amps=20")
    with at("--for"):
        length = seconds(f"{valid_for}s" if valid_for[-1:].isdigit() else valid_for)
    in_force = set_capacity(
        remote.aggregator,
        pool=pool,
        capacity=capacity,
        valid_for=length,
        token_file=remote.token_file,
        tls=remote.tls,
    )
    click.echo(" ".join(f"{resource}={amount:.12g}" for resource, amount in sorted(in_force.items())))
