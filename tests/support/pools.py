"""A pool with 1,000 of `x` and 10 of `y`, and agents in it."""

import json
from dataclasses import dataclass

from pytest import approx

from ldp_aimd import Agent
from tests.support.services import Service, until


def wanting(share):
    return f"({share} - x)^2"


def near(share):
    return approx(share, rel=0.02, abs=1e-6)


def settles(agent, share):
    until(lambda: agent.grant["x"] == near(share), what=f"a grant of {share}")


@dataclass
class Pool:
    service: Service
    name: str

    @property
    def address(self):
        return self.service.address

    def agent(self, name="a", cost="(400 - x)^2", *, kind=Agent, via=None, privacy="none", **options):
        options.setdefault("pool", self.name)
        return kind(via or self.address, name=name, cost=cost, privacy=privacy, **options)

    def metric(self, name, **labels):
        return self.service.metrics()(f"ldp_aimd_{name}", pool=self.name, **labels)

    def file(self, folder, tables="", **keys):
        """An agent's file. A key that is None is left out."""
        usual = {"name": "a", "pool": self.name, "aggregator": self.address, "cost": wanting(400)}
        keys = usual | {"privacy": "none"} | keys
        lines = [f"{key} = {json.dumps(value)}\n" for key, value in keys.items() if value is not None]
        (folder / "agent.toml").write_text("".join(lines) + tables)
        return folder / "agent.toml"

    def sidecar(self, folder, *flags, **keys):
        return Service("agent", self.file(folder, **keys), *flags)
