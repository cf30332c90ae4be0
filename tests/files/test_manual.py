import re
from pathlib import Path

from ldp_aimd_core import limits
from ldp_aimd_services.files import read_agent, read_pools, read_scenario

PAGE = (Path(__file__).parents[2] / "docs/files.md").read_text(encoding="utf-8")


def test_the_manuals_examples_are_valid(save):
    pools, agent, scenario, table, with_table = re.findall(r"```(?:toml|csv)\n(.*?)```", PAGE, re.DOTALL)
    assert read_agent(save(agent)).pool in read_pools(save(pools)).pools
    assert [change.step for change in read_scenario(save(scenario)).changes] == [500, 1000, 2000, 2500]
    assert len(read_scenario(save(table, "units.csv"), 600).agents) == 2
    assert all(agent.privacy for agent in read_scenario(save(with_table)).agents)


def test_the_manual_states_every_limit():
    stated = {
        float(n.replace(",", "")) for n in re.findall(r"\d[\d,]*(?:e-?\d+)?", PAGE.split("## Limits")[1])
    }
    units = {"FILE_BYTES": 2**20, "DURATION": 86_400}
    assert stated >= {value / units.get(name, 1) for name, value in vars(limits).items() if name.isupper()}
