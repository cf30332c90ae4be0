"""`ldp-aimd evict`: frees the share of a site's missing member."""

import click

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.cli.remote import Remote, remote_options


@click.command("evict")
@click.argument("pool")
@click.argument("member")
@remote_options()
def command(pool: str, member: str, remote: Remote) -> None:
    """Stop counting the devices of a site's missing member.

    Make sure first that they are off, since what they held goes to others.
    """
    from ldp_aimd.v1.operator_pb2 import EvictRequest

    try:
        request = EvictRequest(pool=pool, member=member)
    except UnicodeError:
        raise InputError("an argument is not valid text in this terminal's encoding") from None
    freed = sorted(remote.operate("Evict", request).freed.items())
    click.echo(
        f"evicted {member}, which frees " + ", ".join(f"{amount:.6g} of {name}" for name, amount in freed)
    )
