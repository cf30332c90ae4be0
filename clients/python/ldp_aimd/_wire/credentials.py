"""How an agent proves who it is, and whom it trusts. Files are read anew at every connection."""

import codecs
import contextlib
import math
import os
import re
import ssl
import time
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import grpc

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

FilePath = str | os.PathLike[str]

_MAX_SECRET_BYTES = 2**20
_TOKEN_LINE = re.compile(rb"([!-~]{1,4096})(?:\s+until\s+(.+))?")
_UNTIL = "until 2030-01-31T18:00Z"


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


def read_secret(path: FilePath) -> bytes:
    """Read a token, key or certificate. No error quotes what is in the file."""
    from pathlib import Path  # which an agent without secrets need not wait for

    file = Path(path)
    try:
        if not file.is_file() or file.stat().st_size > _MAX_SECRET_BYTES:
            raise InputError(
                f"{file}: not a file of at most 1 MiB" if file.exists() else f"{file}: no such file"
            )
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None


def read_tokens(path: FilePath) -> list[str]:
    """Return the tokens that have not ended. A server takes any of them, and a client sends the first."""
    return list(read_token_ends(path))


def read_token_ends(path: FilePath) -> dict[str, float]:
    """Read one token a line, without comments. Return those that have not ended, each with its end."""
    lines = map(bytes.strip, read_secret(path).removeprefix(codecs.BOM_UTF8).splitlines())
    found = [_TOKEN_LINE.fullmatch(line) for line in lines if line and not line.startswith(b"#")]
    if not found or not all(found):
        raise InputError(
            f"{path}: a token file holds one token a line, in printable ASCII without spaces, and a line "
            f'that starts with # is a comment; a token may be followed by "{_UNTIL}"'
        )
    ends = {line[1].decode(): _end_of_token(path, line[2]) for line in filter(None, found)}
    if math.inf not in ends.values():
        raise InputError(f"{path}: every token in it has an end; add the one that is to replace them")
    return {token: end for token, end in ends.items() if end > time.time()}


def _end_of_token(path: FilePath, until: bytes | None) -> float:
    if until is None:
        return math.inf
    with contextlib.suppress(ValueError):
        if (end := datetime.fromisoformat(until.decode())).tzinfo:
            return end.timestamp()
    raise InputError(f'{path}: the end of a token needs a date, a time and a zone, as in "{_UNTIL}"')


def read_pem(path: FilePath) -> bytes:
    pem = read_secret(path)
    if b"-----BEGIN " not in pem or b"-----END " not in pem:
        raise InputError(f"{path}: not a PEM file")
    return pem


def check_pair(cert: FilePath, key: FilePath) -> None:
    """Check a certificate and its key. gRPC finds a bad pair only at a handshake, and does not say so."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except OSError:
        raise InputError(f"tls: {cert} and {key} are not a certificate and its unencrypted key") from None


def explain_handshake(cause: str, tls: Tls | None) -> str:
    """Turn gRPC's reason for a failed connection into a likely fix. A server that refuses just hangs up."""
    if "WRONG_VERSION_NUMBER" in cause:
        return "it does not speak TLS; remove the tls setting, or give it [tls]"
    if failed := re.search(r"CERTIFICATE_VERIFY_FAILED(: [\w -]+)?", cause):
        return f"its certificate is not trusted{failed[1] or ''}; check tls.ca"
    if re.search("Hostname Verification|not in peer certificate", cause):
        return "its certificate is for another name; set tls.server_name"
    if not re.search("Socket closed|reset by peer|Broken pipe|End of TCP|_ALERT_|Handshake read", cause):
        return cause
    if tls is None:
        return "it closed the connection; if it uses TLS, set tls"
    if tls.cert is None:
        return "it closed the connection; if it needs a client certificate, set tls.cert and tls.key"
    return f"it closed the connection; check that {tls.cert} has not expired, and is from its client_ca"


def channel_credentials(tls: Tls) -> grpc.ChannelCredentials:
    ca, key, cert = (None if path is None else read_pem(path) for path in (tls.ca, tls.key, tls.cert))
    if tls.cert is not None and tls.key is not None:
        check_pair(tls.cert, tls.key)
    return grpc.ssl_channel_credentials(ca, key, cert)


def open_channel(address: str, tls: Tls | None, options: list[tuple[str, Any]]) -> grpc.Channel:
    if tls is None:
        return grpc.insecure_channel(address, options)
    if tls.server_name:
        options = [*options, ("grpc.ssl_target_name_override", tls.server_name)]
    return grpc.secure_channel(address, channel_credentials(tls), options)


def bearer(token_file: FilePath | None) -> tuple[tuple[str, str], ...]:
    """Return the metadata that carries a call's token."""
    return (("authorization", f"Bearer {read_tokens(token_file)[0]}"),) if token_file else ()


def check_address(what: str, address: object) -> None:
    match = re.fullmatch(r"(?:dns:///)?[^\s/,]+:(\d{1,5})", address) if isinstance(address, str) else None
    if not (match and 0 < int(match[1]) < 65536):
        raise InputError(f"the {what}'s address must be HOST:PORT, not {quoted(address)}")
