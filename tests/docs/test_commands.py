"""Each section of the manual that has commands, followed from top to bottom in one shell."""

import ast
import re

import numpy as np
import pytest

from tests.docs.pages import follow, sections_with_commands
from tests.support.programs import need

pytestmark = pytest.mark.slow

SECTIONS = sections_with_commands()
# These install the project or build its image, as `make check-install` and `make image-check` do.
# The commands for a cluster are in `console` blocks, which tests/cluster runs.
del SECTIONS["README: Try it"], SECTIONS["kubernetes: Install"]
# Each of these has a test of its own.
PAPER, FIGURES = SECTIONS.pop("paper: Run it live"), SECTIONS.pop("paper: Draw the figures")
MOCK, BILL = SECTIONS.pop("gateway: See it work"), SECTIONS.pop("gateway: Three teams, a cap and the bill")
METER, OCPP = SECTIONS.pop("sites: Four chargers and a meter"), SECTIONS.pop("sites: Real chargers")


@pytest.mark.parametrize("name", SECTIONS)
def test_the_commands_of_a_section_run(name, tmp_path):
    if "curl" in SECTIONS[name]:
        need("curl")
    assert follow(SECTIONS[name], tmp_path)


def test_prometheus_verifies_the_papers_bound(tmp_path):
    need("prometheus"), need("promtool")
    answers = re.findall(r"(?m)^\{.*\} => (\S+) @", printed := follow(PAPER, tmp_path))
    assert list(map(float, answers)) == pytest.approx([2, 1, *[1] * 6], rel=0.02), printed


def test_the_papers_figures_are_drawn(tmp_path):
    follow(FIGURES.replace("reproduce --out", "reproduce --steps 400 --out"), tmp_path)
    assert len(list(tmp_path.glob("figures/*.png"))) == 12


def test_teams_are_refused_without_the_gateway_and_share_by_weight_with_it(tmp_path):
    printed = follow(MOCK, tmp_path)
    # Each is the calls that were served and refused, for search, batch and support.
    direct, pooled = (
        np.array(re.findall(r"(\d+) served, +(\d+) refused", part), dtype=int).reshape(-1, 3, 2).sum(axis=0)
        for part in printed.split("status page", 1)
    )
    # If the machine holds the vendor up, calls reach it in a bunch, and it may refuse a few.
    assert pooled[:, 1].sum() < direct[:, 1].sum() and pooled[0, 0] > pooled[1, 0] > 0, printed


def test_one_team_meets_its_cap_and_all_are_on_the_bill(tmp_path):
    need("curl")
    printed = follow(BILL, tmp_path)
    assert re.findall(r"(?m) (\d{3})$", printed) == ["200", "200", "200", "429", "200"], printed
    assert set(re.findall(r" spend +(\w+) +gpt-4o +usd", printed)) == {"legal", "sales", "interns"}, printed


def test_four_chargers_stay_under_the_fuse_through_the_death_of_their_meter(tmp_path):
    printed = follow(METER, tmp_path)
    limits = [ast.literal_eval(line) for line in re.findall(r"\{'van'.*?\}", printed)]
    assert max(amps["van"] + amps["car1"] + amps["car2"] for amps in limits) == 33, printed


def test_the_ocpp_example_plays_to_its_end(tmp_path):
    """It runs in real time, and says with status 1 that a slow machine let the site pass its fuse.

    tests/sites checks its controller whatever the machine's speed, and benchmarks.site measures it.
    """
    printed = follow(OCPP.replace("demo.py\n", "demo.py || [ $? = 1 ]\n"), tmp_path)
    assert "so it is pinned at" in printed, printed
    assert float(re.search(r"left to the cars: ([\d.]+)%", printed)[1]) > 0, printed
