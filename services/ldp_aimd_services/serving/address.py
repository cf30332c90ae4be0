"""An address to listen on, and the checks that it is safe to open."""

import errno
import ipaddress
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError


@dataclass(frozen=True, slots=True)
class Address:
    """A host and port to listen on."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str) -> Self:
        host, colon, port = text.rpartition(":")
        if not (colon and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
            raise InputError(f"{flag}: must be HOST:PORT, such as 127.0.0.1:7070, not {quoted(text)}")
        return cls(host.removeprefix("[").removesuffix("]") or "0.0.0.0", int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def loopback(self) -> bool:
        return all(ipaddress.ip_address(found[4][0]).is_loopback for found in self._resolve())

    def check_free(self, flag: str) -> None:
        """Raise an error that names the cause if the address cannot be bound.

        gRPC gives no cause when binding fails, and it succeeds if only one of a host name's addresses is
        free.
        """
        errors, found = [], self._resolve()
        for family, kind, _, _, address in found:
            try:
                with socket.socket(family, kind) as probe:
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    probe.bind(address)
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    raise InputError(
                        f"cannot listen on {self}: the port is in use; choose another with {flag}"
                    ) from None
                errors.append(error)
        if len(errors) == len(found):
            raise InputError(f"cannot listen on {self}: {os.strerror(errors[0].errno or 0).lower()}")

    def _resolve(self) -> Sequence[tuple[Any, ...]]:
        try:
            return socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"cannot listen on {quoted(str(self))}: unknown host") from None


def check_exposure(addresses: Sequence[Address | None], guarded: bool, fix: str) -> None:
    """Refuse to listen beyond loopback without authentication. `fix` tells the user how to add it."""
    for address in addresses:
        if address is not None and not guarded and not address.loopback:
            raise InputError(
                f"{address} is open to other machines, and anyone could use it: {fix}, or pass --insecure"
            )


def check_encryption(addresses: Sequence[Address | None], safe: bool, table: str) -> None:
    """Refuse to take tokens in the clear beyond loopback. `table` is where the file turns TLS on."""
    for address in addresses:
        if address is not None and not safe and not address.loopback:
            raise InputError(
                f"tokens would cross the network to {address} in the clear: add {table} with a cert and a "
                "key, or pass --mesh if a service mesh or a proxy encrypts the traffic"
            )
