"""Reads the [upstreams] of an agent file: the vendors that the proxy forwards to."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ldp_aimd._llm.charges import Counting
from ldp_aimd._llm.forecast import FIRST_GUESS
from ldp_aimd._llm.prices import read_prices
from ldp_aimd._llm.vendors import VENDORS
from ldp_aimd_core.agents.checks import check_quantity
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.section import Section, beside, flag, name, one_of, table, text, whole

_KEYS = (
    *("url", "vendor", "models", "api_key_file", "max_wait", "prices"),
    *("expected_output", "output_weight", "stream_usage"),
)
_DEFAULT_MAX_WAIT = 60.0


@dataclass(frozen=True, slots=True)
class Upstream:
    """One vendor's API, served under /proxy/NAME."""

    url: str  # without a slash at its end
    models: Mapping[str, tuple[str, ...]]  # the pools of each pattern
    counting: Counting
    api_key_file: Path | None = None
    max_wait: float = _DEFAULT_MAX_WAIT


def read_upstreams(file: Section, path: Path, hints: Mapping[str, str]) -> dict[str, Upstream]:
    sections = file.named("upstreams", "upstream", _KEYS, hints)
    return {key: _upstream(section, path) for key, section in sections.items()}


def pool_names(value: object) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise InputError(f'must be a list of pools, as in ["llm", "spend"], not {quoted(value)}')
    return tuple(dict.fromkeys(map(name("pool"), value)))


def _upstream(section: Section, path: Path) -> Upstream:
    url = section.need("url", _url, '"https://api.openai.com"')
    vendor = section.need("vendor", one_of(*VENDORS), '"openai"')
    if "output_weight" in section and vendor != "bedrock":
        raise InputError(
            f'{section.name_of("output_weight")}: only vendor = "bedrock" weighs output; remove it'
        )
    counting = Counting(
        vendor,
        section.get("expected_output", whole(1, 10**7)) or FIRST_GUESS,
        section.get("output_weight", lambda value: check_quantity(value, 1)) or 1.0,
        section.get("stream_usage", flag) is not False,
        section.get("prices", read_prices) or {},
    )
    return Upstream(
        url,
        section.need("models", _models, '{ "*" = ["llm"] }'),
        counting,
        section.get("api_key_file", beside(path)),
        section.get("max_wait", seconds) or _DEFAULT_MAX_WAIT,
    )


def _url(value: Any) -> str:
    """No error quotes the value, which may hold a key."""
    try:
        parts = urlsplit(url := text(value))
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not url.isascii() or " " in url:
        raise InputError('must be an http or https address, as in "https://api.openai.com"')
    if "@" in parts.netloc or "?" in url or "#" in url:
        raise InputError("must have no user, password, query or fragment; put a key in api_key_file")
    return url.rstrip("/")


def _models(value: object) -> dict[str, tuple[str, ...]]:
    routes = {}
    for pattern, pools in table(value).items():
        with at(quoted(pattern)):
            if isinstance(pools, dict):
                raise InputError('a name with a dot needs quotes, as in models."gpt-4.1" = ["llm"]')
            routes[text(pattern)] = pool_names([pools] if isinstance(pools, str) else pools)
    if not routes:
        raise InputError('must name at least one model, as in models."*" = ["llm"]')
    return routes
