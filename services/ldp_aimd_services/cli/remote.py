"""What the commands that call a running aggregator share."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

if TYPE_CHECKING:
    from ldp_aimd._wire.credentials import Tls

Command = Callable[..., None]

_PATIENCE, _ATTEMPT_SECONDS = 5.0, 10.0  # the first outlasts a change of leader


@dataclass(frozen=True, slots=True)
class Remote:
    """The aggregators' addresses, and what to show them."""

    aggregator: str
    token_file: str | None
    tls: "Tls | None"

    def operate(self, method: str, **fields: object) -> Any:
        """Call a method of OperatorService, which must be safe to repeat."""
        from ldp_aimd._wire.credentials import bearer
        from ldp_aimd._wire.leader import call_leader
        from ldp_aimd.v1 import operator_pb2
        from ldp_aimd.v1.operator_pb2_grpc import OperatorServiceStub

        try:
            request = getattr(operator_pb2, f"{method}Request")(**fields)
        except UnicodeError:
            raise InputError("an argument is not valid text in this terminal's encoding") from None

        def attempt(channel: Any) -> Any:
            call = getattr(OperatorServiceStub(channel), method)
            return call(request, timeout=_ATTEMPT_SECONDS, metadata=bearer(self.token_file))

        return call_leader(self.aggregator, self.tls, attempt, _PATIENCE)


def remote_options(token: str = "With a token from operator_token_file.") -> Callable[[Command], Command]:
    """Add the options that make a `Remote`, which the command gets as `remote`."""

    def decorate(command: Command) -> Command:
        @click.option("--aggregator", default="127.0.0.1:7070", show_default=True, metavar="H:P[,H:P]")
        @click.option("--token-file", metavar="FILE", help=token)
        @click.option("--tls-ca", "ca", metavar="FILE", help="Connect with TLS, and trust this authority.")
        @click.option("--tls-cert", "cert", metavar="FILE", help="With --tls-key, for mutual TLS.")
        @click.option("--tls-key", "key", metavar="FILE")
        @click.option("--tls-name", "server_name", metavar="NAME", help="In its certificate, for a tunnel.")
        @functools.wraps(command)
        def with_remote(aggregator: str, token_file: str | None, **others: Any) -> None:
            from ldp_aimd._wire.credentials import Tls

            given = {name: others.pop(name) for name in ("ca", "cert", "key", "server_name")}
            tls = Tls(**given) if any(given.values()) else None
            command(remote=Remote(aggregator, token_file, tls), **others)

        return with_remote

    return decorate


def read_amounts(arguments: Sequence[str], example: str) -> dict[str, float]:
    amounts = {}
    for given in arguments:
        resource, _, amount = given.partition("=")
        if resource in amounts:
            raise InputError(f"{quoted(resource)} is given twice")
        try:
            amounts[resource] = float(amount)
        except ValueError:
            raise InputError(f"{quoted(given)} is not RESOURCE=AMOUNT, as in {example}") from None
    return amounts
