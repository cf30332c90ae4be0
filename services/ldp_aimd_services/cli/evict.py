"""`ldp-aimd evict`: frees the share of a site's missing member."""

import click

from ldp_aimd_services.cli.remote import Remote, remote_options


@click.command("evict")
@click.argument("pool")
@click.argument("member")
@remote_options()
def command(pool: str, member: str, remote: Remote) -> None:
    """Stop counting the devices of a site's missing member.

    Make sure first that they are off, since what they held goes to others.
    """
    freed = sorted(remote.operate("Evict", pool=pool, member=member).freed.items())
    amounts = ", ".join(f"{amount:.6g} of {name}" for name, amount in freed)
    click.echo(f"evicted {member}, which frees {amounts}")
