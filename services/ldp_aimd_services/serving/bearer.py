"""Reads bearer tokens. Servers compare them by digest, so that timing reveals nothing of a token."""

import hashlib
from collections.abc import Hashable, Iterable
from typing import Any

from ldp_aimd_core.model.errors import InputError


def digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def shown(authorization: str) -> bytes | None:
    """Return the digest of the token in an Authorization header, or None if it has no bearer token."""
    scheme, _, token = authorization.partition(" ")
    return digest(token.strip()) if scheme.lower() == "bearer" else None


def check_distinct(what: str, proofs: Iterable[tuple[str, Hashable]]) -> None:
    """Refuse a proof that two owners have. `what` is the word for the owners."""
    owners: dict[Hashable, str] = {}
    for name, proof in proofs:
        if (owner := owners.setdefault(proof, name)) != name:
            raise InputError(f"{what} {owner} and {name} have the same token; give each its own")


def authorization_of(context: Any) -> str:
    """Return the Authorization header of a gRPC call, or an empty string."""
    return next(
        (str(value) for key, value in context.invocation_metadata() or () if key == "authorization"), ""
    )
