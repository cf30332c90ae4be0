"""A server's certificates, which may be replaced while it runs."""

import functools
import math
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import grpc
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from ldp_aimd._wire.credentials import check_pair, read_pem
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config import ServerTls


@dataclass(frozen=True, slots=True)
class Certificates:
    """The contents of a server's PEM files."""

    cert: bytes
    key: bytes = field(repr=False)
    client_ca: bytes | None


def read_certificates(tls: ServerTls) -> Certificates:
    """Read and validate the PEM files. Given a bad file, gRPC would start and then refuse every peer."""
    found = Certificates(
        read_pem(tls.cert), read_pem(tls.key), read_pem(tls.client_ca) if tls.client_ca else None
    )
    check_pair(tls.cert, tls.key)
    try:
        if found.client_ca:
            x509.load_pem_x509_certificates(found.client_ca)
    except ValueError:
        raise InputError(f"tls.client_ca: {tls.client_ca} holds no certificate") from None
    return found


@functools.lru_cache(1024)
def trusted_until(shown: bytes, authorities: bytes) -> float:
    """Return the Unix time until which these authorities vouch for the first of a peer's certificates.

    The handshake has checked all the rest, but only against the time and the authorities of that moment.
    """
    current, *others = x509.load_pem_x509_certificates(shown)
    roots, until = x509.load_pem_x509_certificates(authorities), math.inf
    while True:
        until = min(until, current.not_valid_after_utc.timestamp())
        if ends := [root.not_valid_after_utc.timestamp() for root in roots if _has_issued(root, current)]:
            return min(until, max(ends))
        if (issuer := next((each for each in others if _has_issued(each, current)), None)) is None:
            return -math.inf
        others.remove(current := issuer)


def _has_issued(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def grpc_credentials(current: Callable[[], Certificates | None]) -> grpc.ServerCredentials | None:
    """Return credentials that call `current` at each handshake, or None if the server has no TLS."""
    if (served := current()) is None:
        return None

    def rotate() -> Any:
        nonlocal served
        if (latest := current()) is None or latest == served:
            return None
        served = latest
        return _configuration(latest)

    return grpc.dynamic_ssl_server_credentials(_configuration(served), rotate, served.client_ca is not None)


def read_context(tls: ServerTls) -> ssl.SSLContext:
    check_pair(tls.cert, tls.key)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tls.cert, tls.key)
    return context


def http_context(current: Callable[[], ssl.SSLContext]) -> ssl.SSLContext:
    """Return a TLS context that calls `current` at each handshake, so that certificates can rotate."""

    def rotate(connection: Any, *_: object) -> None:
        connection.context = current()

    first = current()
    first.sni_callback = rotate
    return first


def _configuration(certificates: Certificates) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration(
        [(certificates.key, certificates.cert)], certificates.client_ca
    )
