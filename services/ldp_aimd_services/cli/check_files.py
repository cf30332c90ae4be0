"""Tells which of our files a file is, and reads it as the command that it is meant for would."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from ldp_aimd._wire.credentials import Tls, channel_credentials, check_address, read_tokens
from ldp_aimd_core.model.error_text import at
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.limits import LARGEST_QUANTITY
from ldp_aimd_services.agent.served import cost_unquoted
from ldp_aimd_services.aggregator.settings import Settings, Source, check_no_budget_is_divided
from ldp_aimd_services.config import AgentFile, ServerTls, read_agent, read_pools
from ldp_aimd_services.config.agent import AGENT_KEYS
from ldp_aimd_services.config.scenario import read_scenario
from ldp_aimd_services.config.toml import read_toml
from ldp_aimd_services.serving.tls import read_certificates

_SCENARIO_KEYS = {"agents", "agent_defaults", "table", "changes", "steps", "fleets"}


def check_file(path: Path) -> tuple[str, list[str], AgentFile | Settings | None]:
    """Return the file's kind, the warnings about it and what others must agree with, or raise InputError."""
    try:
        with at(str(path)):
            keys = (values := read_toml(path)).keys()
    except InputError:
        if path.suffix.lower() in ("", ".toml"):
            raise
        # A table does not state the load to split, so it is given one that any minimums fit in.
        return "table", list(read_scenario(path, capacity=LARGEST_QUANTITY).notes), None
    if keys & _SCENARIO_KEYS:
        return "scenario", list(read_scenario(path).notes), None
    if keys & set(AGENT_KEYS) - {"tls", "pool", "pools"} and not isinstance(values.get("pools"), dict):
        with cost_unquoted():
            agent = read_agent(path)
        with at(str(path)):
            for address in agent.aggregator.split(",") if agent.aggregator else ():
                check_address("aggregator", address.strip())
        return "agent file", _check_secrets(path, agent), agent
    warnings = _check_secrets(path, file := read_pools(path))
    settings = (
        Settings(file) if warnings else Source(path).load()
    )  # which compares the tokens with each other
    if not settings.authenticates:
        try:
            check_no_budget_is_divided(file)
        except InputError as error:  # only a warning, since the service may be given --insecure
            warnings.append(str(error))
    return "pools file", warnings, settings


def _check_secrets(path: Path, file: object) -> list[str]:
    """Read the secrets that a file names. Returns a warning for each folder of them that is elsewhere."""
    elsewhere: set[Path] = set()
    with at(str(path)):
        for secret in dict.fromkeys(_secrets(file)):
            paths = [secret] if isinstance(secret, Path) else list(_paths(secret))
            # A file is often checked away from its pod, which alone has such a folder mounted.
            if missing := {each.parent for each in paths if not each.parent.is_dir()}:
                elsewhere |= missing
            elif isinstance(secret, Path):
                read_tokens(secret)
            elif isinstance(secret, Tls):
                channel_credentials(secret)
            else:
                read_certificates(secret)
    return [f"there is no folder {each} here, so its files were not checked" for each in sorted(elsewhere)]


def _secrets(value: object) -> Iterator[Path | Tls | ServerTls]:
    """Yield every TLS setting and every path whose key ends in `_file`, however deep it is."""
    if isinstance(value, Tls | ServerTls):
        yield value
    elif isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _secrets(item)
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            yield from [item] if item and field.name.endswith("_file") else _secrets(item)


def _paths(tls: Tls | ServerTls) -> Iterator[Path]:
    return (each for each in dataclasses.astuple(tls) if isinstance(each, Path))
