"""The tutorials, followed from top to bottom: files are saved, and commands run in one shell."""

import ast
import re

import pytest
from pytest import approx

from tests.docs.pages import FENCE, run_in_a_shell
from tests.support.scenarios import ROOT

pytestmark = pytest.mark.slow


def follow(name, folder):
    commands = []
    for language, text in FENCE.findall((ROOT / f"docs/tutorials/{name}.md").read_text()):
        if language == "sh":
            text = text.replace("demo.py", "demo.py --speed 3")  # which a busy machine keeps up with
            commands.append(text.replace("reproduce", "reproduce --steps 400"))
        elif language != "text":
            (folder / text.split()[1]).write_text(text)
    return run_in_a_shell("".join(commands), folder)


def test_three_teams_are_refused_without_a_pool_and_share_by_weight_with_one(tmp_path):
    printed = follow("quota", tmp_path)
    direct, pooled = (
        re.findall(r"(\d+) served, +(\d+) refused", part) for part in printed.split("status page", 1)
    )
    # The two busy teams are refused for certain. Whether any of the few calls of `support` is, is chance.
    assert all(int(refused) > 0 for _, refused in direct[-3:-1]), printed
    assert {refused for _, refused in pooled} == {"0"} and "scatters" in printed, printed
    reports = [[int(served) for served, _ in pooled[row : row + 3]] for row in range(0, len(pooled), 3)]
    assert reports[2] == approx([71, 24, 5], abs=8) and reports[-1] == approx([47, 47, 5], abs=8), printed
    assert re.findall(r"\} (\d{3})$", printed, re.M) == ["200", "200", "429", "200"], printed
    assert "only 1182 is left" in printed, printed


def test_a_meter_reading_becomes_the_chargers_currents(tmp_path):
    printed = follow("site", tmp_path)
    amps = [list(ast.literal_eval(each).values()) for each in re.findall(r"^\w+ (\{.*\})$", printed, re.M)]
    assert amps == [[11, 11, 11, 16], [7, 11, 0, 11], [0, 0, 0, 0], [6, 0, 0, 0]], printed
    # The OCPP example ends well only if it was over the fuse for no longer than it states.
    assert printed.count("so it is pinned at") >= 4, printed
    assert 9 < float(re.search(r"after the jump: ([\d.]+) s", printed)[1]) <= 20, printed
    assert float(re.search(r"left to the cars: ([\d.]+)%", printed)[1]) > 80, printed


def test_the_papers_figures_are_drawn(tmp_path):
    follow("paper", tmp_path)
    assert len(list(tmp_path.glob("figures/*.png"))) == 12
