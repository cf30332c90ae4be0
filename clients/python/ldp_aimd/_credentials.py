"""How an agent proves who it is, and whom it trusts. Files are read anew at every connection."""

import os
from dataclasses import dataclass

from ldp_aimd_core.errors import InputError

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Tls:
    """PEM files for a TLS connection.

    Without `ca` the system's authorities are trusted. `cert` and `key` are for mutual TLS.
    `server_name` is the name in the aggregator's certificate, when its address has another.
    """

    ca: FilePath | None = None
    cert: FilePath | None = None
    key: FilePath | None = None
    server_name: str | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise InputError("tls: give both cert and key, or neither")
