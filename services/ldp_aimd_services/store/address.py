"""Reads the URL that `--election` is given."""

import re
from pathlib import Path
from urllib.parse import parse_qsl

from ldp_aimd._wire.credentials import check_address
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.section import Section
from ldp_aimd_services.store.etcd import Etcd, EtcdLock, read_password
from ldp_aimd_services.store.http import JsonClient, client_context
from ldp_aimd_services.store.store import Lock

# A lost leader is replaced after this time. One that can't reach the store for as long steps down.
LEASE_SECONDS = 3.0
_ETCD_OPTIONS = ("ca", "cert", "key", "user", "password_file")
_NO_PASSWORD = "anyone may see a password in a URL; give it as etcd://H:P/KEY?user=NAME&password_file=FILE"


def open_store(url: str) -> tuple[Lock, float]:
    """Return the election's lock, and the length of a leader's lease in seconds.

    A request to the store may take as long as the lease, since a later answer is of no use to a leader.
    """
    place, _, query = url.partition("?")
    etcd = re.fullmatch(r"etcd://([^/]+)/(.+)", place)
    kubernetes = re.fullmatch(r"kubernetes://([a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?)", place)
    with at("--election"):
        # This comes first, because the errors below quote parts of the URL.
        if "@" in url and not re.match(r"(\w+://)(([^/@,:]+|\[[^/@]+\]):\d+,?)+/|kubernetes://[^@:]+\?", url):
            raise InputError(_NO_PASSWORD)
        if not (etcd or kubernetes):
            raise InputError(f"must be etcd://HOST:PORT/KEY or kubernetes://NAME, not {quoted(place)}")
        keys = ("lease", *(_ETCD_OPTIONS if etcd else ("account",)))
        options = Section(
            dict(parse_qsl(query, keep_blank_values=True)), keys, hints={"password": _NO_PASSWORD}
        )
        lease = options.get("lease", _duration) or LEASE_SECONDS
        if etcd:
            return EtcdLock(_etcd(etcd[1].split(","), options.values, lease), etcd[2]), lease
        assert kubernetes is not None
        # Only an aggregator in a cluster pays for importing Kubernetes' models.
        from ldp_aimd_services.store.kubernetes import LeaseLock, connect

        return LeaseLock(connect(options.values.get("account"), lease), kubernetes[1]), lease


def _duration(written: str) -> float:
    """A URL has only text, so a bare number of seconds comes as text too."""
    return seconds(float(written) if re.fullmatch(r"[0-9]*\.?[0-9]+", written) else written)


def _etcd(endpoints: list[str], options: dict[str, str], lease: float) -> Etcd:
    for endpoint in endpoints:
        check_address("store", endpoint)
    ca, cert, key, user, password_file = map(options.get, _ETCD_OPTIONS)
    if bool(user) != bool(password_file):
        raise InputError("give both user and password_file, or neither")
    if login := (user, Path(password_file)) if user and password_file else None:
        read_password(login[1])
    context = client_context(ca, cert, key) if ca or cert or key else None
    # With several endpoints, a leader must have time to get past a silent one.
    return Etcd(endpoints, JsonClient(context, lease / 3 if len(endpoints) > 1 else lease), login)
