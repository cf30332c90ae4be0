"""Programs that leave something to store. They use only public names, so they run under any release."""

import sys

import ldp_aimd
from ldp_aimd import Agent, Budget, Fleet

BOWL, TWO_BOWLS = {"cost": "(600 - x)^2 / 500"}, {"cost": "(600 - x)^2 / 500 + (8 - y)^2"}
LOGARITHM, WEIGHT = {"cost": "-300 * log(x + 1)"}, {"weight": 3}
_GAUSSIAN = {"epsilon": 3, "delta": 1e-5, "mechanism": "gaussian"}
_LAPLACE = {"epsilon": 3, "mechanism": "laplace"}
_EVENT = {"epsilon": 0.5, "scope": "event", "sensitivity": 0.02}
_AGES = 100 * 365 * 86400  # a period that is still running whenever the tests are

# By name: who has the budget, what it hides, and its settings. The first release has the first group.
FIRST_KINDS = {
    "default": ("agent", BOWL, {"epsilon": 3, "delta": 1e-5, "sensitivity": 0.02}),
    "gaussian": ("agent", TWO_BOWLS, _GAUSSIAN | {"sensitivity": {"x": 0.02, "y": 0.1}}),
    "laplace": ("agent", BOWL, _LAPLACE | {"sensitivity": 0.02, "releases": 8}),
    "range": ("agent", BOWL, _GAUSSIAN | {"range": (-2.5, 0.5)}),
    "renewing": ("agent", BOWL, _GAUSSIAN | {"sensitivity": 0.02, "renew": _AGES}),
    "renewed": ("agent", BOWL, _LAPLACE | {"sensitivity": 0.02, "renew": 0.2}),
    "event-gaussian": ("agent", BOWL, _EVENT | {"delta": 0.01}),
    "event-laplace": ("agent", BOWL, _EVENT | {"mechanism": "laplace"}),
    "fleet": ("each", BOWL, _GAUSSIAN | {"sensitivity": 0.02}),
}
KINDS = FIRST_KINDS | {
    "factor-weight": ("agent", WEIGHT, {"epsilon": 3, "factor": 1.25}),
    "factor-formula": ("agent", LOGARITHM, {"epsilon": 3, "factor": 1.25}),
    "factor-gaussian": ("agent", WEIGHT, _GAUSSIAN | {"factor": 1.25, "releases": 4}),
    "factor-fleet": ("each", WEIGHT, {"epsilon": 3, "factor": 1.25}),
    "private-fleet": ("fleet", WEIGHT, {"epsilon": 1, "agent_max": {"x": 10, "y": 0.1}}),
    "private-fleet-renewing": (
        "fleet",
        LOGARITHM,
        {"epsilon": 1, "agent_max": {"x": 10}, "renew": _AGES, "releases": 4},
    ),
}


def spend_privacy(address, pool, kind, ledger, steps=150):
    """Run one of KINDS for some steps, beside a rival that makes the capacity short."""
    holder, secret, settings = KINDS[kind]
    budget = Budget(**settings, ledger=ledger)
    if holder == "agent":
        member = Agent(address, pool=pool, name="private", **secret, privacy=budget)
    elif holder == "each":
        member = Fleet(address, pool=pool, name="private")
        for name in "search", "größe":
            member.add(name, **secret, privacy=budget)
    else:
        member = Fleet(address, pool=pool, name="private", privacy=budget)
        for number in range(100):
            member.add(f"car {number}", **secret)
    with member, Fleet(address, pool=pool, name="rival") as rival:
        rival.add("rival", cost="-500 * log(x + 1) - 10 * log(y + 1)", privacy="none")
        for made in rival.steps():
            if made > int(steps):
                break


POOLS = """
[pools.llm]
kind = "quota"
timezone = "Europe/Berlin"
resources.usd = { capacity = 5000, resets = "month" }
resources.tokens = { capacity = 100000, resets = "week" }
teams.search = { max = { usd = 2000 } }
teams.batch = { weight = 2 }

[pools.plain]
kind = "quota"
resources.images = { capacity = 1000, resets = "day" }
resources.requests = { capacity = 1000, per = "30d", burst = 1000 }

[pools.site]
kind = "supply"
resources.amps = { capacity = 100 }
"""
TEAMS_SPENT = {"search": {"usd": 1200.5, "tokens": 30_000}, "batch": {"usd": 34.25, "tokens": 500}}
PLAIN_SPENT = {"images": 600, "requests": 600}
AMPS = 20


def spend_money(address):
    """Use each thing that the store of an aggregator with POOLS keeps."""
    for team, amounts in TEAMS_SPENT.items():
        with Agent(address, pool="llm", team=team) as agent:
            agent.acquire(amounts, timeout=60).settle(amounts)
    with Agent(address, pool="plain", name="a", weight=1, privacy="none") as agent:
        agent.acquire(PLAIN_SPENT, timeout=60).settle(PLAIN_SPENT)
    ldp_aimd.set_capacity(address, pool="site", capacity={"amps": AMPS}, valid_for="24h")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
