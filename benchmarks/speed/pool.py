"""The pools that the speed benchmarks share: the paper's costs for any number of agents, and a quota."""

import contextlib
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import family
from tests.support.services import Service

DISTINCT = 1000  # costs; larger pools repeat them
AMPLE = 1e9
TOKEN = "operator.token"
LIFETIME = "{ epsilon = 3, delta = 1e-5, sensitivity = { r1 = 1.32, r2 = 2.53 } }"
PAPER_NOISE = '{ scope = "event", epsilon = 0.2, delta = 0.01, sensitivity = { r1 = 1.32, r2 = 2.53 } }'


def capacity(agents: int) -> list[float]:
    return [each * agents / 6 for each in family.CAPACITY]


def costs(agents: int) -> list[str]:
    return family.draw(0, min(agents, DISTINCT))


def pool_text(agents: int, rule: str = "adaptive", interval: float = 0) -> str:
    lines = [
        "[pools.p]",
        'kind = "load"',
        f'rule = "{rule}"',
        f"step_interval = {interval}",
        'step_deadline = "1m"',
        'lease = "5m"',
    ]
    for column, (name, limit) in enumerate(zip(family.RESOURCES, capacity(agents), strict=True)):
        alpha, beta, gamma = family.CONSTANTS[column::2]
        constants = f", alpha = {alpha}, beta = {beta}, gamma = {gamma}" if rule == "paper" else ""
        lines.append(f"resources.{name} = {{ capacity = {limit}{constants} }}")
    return "\n".join(lines) + "\n"


def scenario_text(agents: int, rule: str = "adaptive", privacy: str = '"none"') -> str:
    entries = (
        f'[[agents]]\nname = "a{number}"\ncost = "{cost}"\ncount = {max(agents // DISTINCT, 1)}\n'
        for number, cost in enumerate(costs(agents))
    )
    return f"{pool_text(agents, rule)}[agent_defaults]\nprivacy = {privacy}\n{''.join(entries)}"


@contextlib.contextmanager
def written(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "pool.toml").write_text(text)
        yield file


@contextlib.contextmanager
def aggregator(agents: int, interval: float = 0, kind: str = "load") -> Iterator[Service]:
    text = pool_text(agents, interval=interval).replace('"load"', f'"{kind}"')
    with written(text) as file, Service("serve", file, "--fresh") as service:
        yield service


@contextlib.contextmanager
def quota(teams: int = 0, more: str = "") -> Iterator[Service]:
    """A quota pool that keeps nobody waiting. Its `teams` each have a cap on the rate and on a budget."""
    if teams:
        more += 'resources.usd = { capacity = 1e12, resets = "month" }\n'
        more += "".join(f'teams.t{n} = {{ max = {{ tokens = "50%", usd = 1e9 }} }}\n' for n in range(teams))
    text = (
        f'operator_token_file = "{TOKEN}"\n[pools.p]\nkind = "quota"\n'
        f"resources.tokens = {{ capacity = {AMPLE}, burst = {AMPLE} }}\n{more}"
    )
    with written(text) as file:
        file.with_name(TOKEN).write_text(secrets.token_hex())
        with Service("serve", file, "--fresh", "--store", file.with_name("state.db")) as service:
            yield service
