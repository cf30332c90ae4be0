"""Authenticates peers as identities of the pools file, and decides what each may do."""

import math
import time
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any, Self

import grpc

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.protocol.leases import NO_LIMITS, Limits
from ldp_aimd_core.protocol.messages import ANY_SHARE
from ldp_aimd_services.aggregator.settings import Settings
from ldp_aimd_services.aggregator.stream import Ending
from ldp_aimd_services.config import Identity
from ldp_aimd_services.serving import bearer
from ldp_aimd_services.serving.tls import trusted_until

UNTRUSTED = "the certificate has expired, or its authority is no longer in client_ca"
# Why authentication failed, by whether the peer sent a token and whether it sent a certificate.
_FAILURES = {
    (False, False): "it needs a token or a client certificate",
    (True, False): "no identity has this token",
    (False, True): "no identity has this certificate without a token",
    (True, True): "no identity has this token with this certificate",
}


@dataclass(frozen=True, slots=True)
class Proof:
    """A peer's credentials: the digest of its token, its verified certificates, and its names there."""

    token: bytes | None = field(repr=False)
    names: frozenset[str]
    certificates: bytes = b""  # its own, and then those of its issuers, as PEM

    @classmethod
    def of(cls, context: "grpc.aio.ServicerContext[Any, Any]") -> Self:
        shown = context.auth_context()
        names = (
            name
            for key in ("x509_subject_alternative_name", "x509_common_name")
            for name in shown.get(key, ())
        )
        return cls(
            bearer.shown(bearer.authorization_of(context)),
            frozenset(name.decode(errors="replace") for name in names),
            b"".join([*shown.get("x509_pem_cert", ()), *shown.get("x509_pem_cert_chain", ())]),
        )


class Access:
    """Makes the access decisions for one version of the settings."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # The keys are digests, so the time that a lookup takes reveals nothing of any token.
        self._by_token: dict[bytes | None, list[Identity]] = {}
        for identity in settings.file.identities:
            tokens = settings.tokens.get(identity.name, ())
            for key in [None] if identity.certificate and not tokens else map(bearer.digest, tokens):
                self._by_token.setdefault(key, []).append(identity)

    def has_pool(self, pool: str) -> bool:
        return pool in self._settings.file.pools

    def seconds_left(self, proof: Proof) -> float:
        """Return for how long the peer's certificate is still good, if it has shown one."""
        own = self._settings.certificates
        if not (proof.certificates and own and own.client_ca):
            return math.inf
        try:
            return trusted_until(proof.certificates, own.client_ca) - time.time()
        except ValueError as error:
            raise Ending(grpc.StatusCode.UNAUTHENTICATED, f"the certificate is malformed: {error}") from None

    def _check_certificate(self, proof: Proof) -> None:
        if self.seconds_left(proof) <= 0:
            raise Ending(grpc.StatusCode.UNAUTHENTICATED, UNTRUSTED)

    def identify(self, proof: Proof) -> list[Identity]:
        """Return the identities that the credentials match. If the file has identities, one must match."""
        self._check_certificate(proof)
        candidates = self._by_token.get(None, []) + (
            self._by_token.get(proof.token, []) if proof.token else []
        )
        matches = [each for each in candidates if each.certificate is None or each.certificate in proof.names]
        if self._settings.file.identities and not matches:
            raise Ending(grpc.StatusCode.UNAUTHENTICATED, _FAILURES[bool(proof.token), bool(proof.names)])
        return matches

    def authorize(self, proof: Proof, pool: str, name: str) -> Limits:
        """Return the limits under which a peer may join `pool` as `name`, or raise `Ending`."""
        matches, spec = self.identify(proof), self._settings.file.pools.get(pool)
        teams = spec.teams if spec else {}
        if not matches and teams and self._settings.authenticates:
            # With a client CA and no identities, the certificate names the team.
            if team := next((each for each in teams if each in proof.names), None):
                return Limits(team=team)
            raise Ending(
                grpc.StatusCode.PERMISSION_DENIED, "the certificate does not bear the name of a team"
            )
        if not matches:
            # With a client CA and no identities, a peer may take any name in its certificate.
            if self._settings.authenticates and name not in proof.names:
                raise Ending(
                    grpc.StatusCode.PERMISSION_DENIED, f"the certificate does not bear the name {name!r}"
                )
            return NO_LIMITS
        in_pool = [each for each in matches if pool in each.pools]
        for identity in in_pool:
            patterns = identity.names if identity.names_given or not teams else ("*",)
            if any(fnmatchcase(name, pattern) for pattern in patterns):
                team = (identity.team or identity.name) if teams and not identity.any_team else ""
                return replace(_limits(identity), team=team, believed=identity.believed)
        denied = f"take the name {name!r}" if in_pool else f"join the pool {pool!r}"
        raise Ending(
            grpc.StatusCode.PERMISSION_DENIED, f"the identity {(in_pool or matches)[0].name} may not {denied}"
        )

    def authorize_operator(self, proof: Proof) -> None:
        self._check_certificate(proof)
        if not (tokens := self._settings.operator_tokens):
            cause = "it has no operators; add operator_token_file to its pools file"
            raise Ending(grpc.StatusCode.PERMISSION_DENIED, cause)
        if proof.token not in set(map(bearer.digest, tokens)):
            raise Ending(grpc.StatusCode.UNAUTHENTICATED, "it takes a token from its operator_token_file")

    def authorize_setter(self, proof: Proof, pool: str) -> None:
        """Raise `Ending` unless the peer may call SetCapacity. Without authentication, anyone may."""
        matches = self.identify(proof)
        if self._settings.authenticates and not any(
            each.may_set_capacity and pool in each.pools for each in matches
        ):
            raise Ending(
                grpc.StatusCode.PERMISSION_DENIED,
                f"it takes an identity with may_set_capacity = true, and {quoted(pool)} among its pools",
            )


def _limits(identity: Identity) -> Limits:
    """Divide an identity's `max_share` among its members, so that joining under more names gains nothing."""
    if identity.max_share < 1:
        members = identity.max_members or 1
        return Limits(
            identity.name, identity.max_share / members, identity.max_agents, members, identity.may_throttle
        )
    return Limits(
        identity.name, ANY_SHARE, identity.max_agents, identity.max_members or math.inf, identity.may_throttle
    )
