"""Tables of generators, as other programs export them."""

from pathlib import Path

import pytest
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd_services.config.scenario import read_scenario
from tests.support.scenarios import run_json
from tests.support.services import cli

CASES = Path(__file__).parent / "cases"


def test_a_bound_on_investment_is_not_a_bound_on_output():
    scenario = read_scenario(CASES / "pypsa-p-nom-min.csv", 300)
    assert [(spec.min, spec.max) for spec in scenario.agents] == [({}, {"load": 80}), ({}, {"load": 500})]


@pytest.mark.parametrize("title", ["p_nom_max", "min_up_time", "e_nom_min", "Qmax", "min_q_mvar", "Pc1"])
def test_a_column_that_only_resembles_ours_is_ignored(tmp_path, title):
    (tmp_path / "units.csv").write_text(f"name,marginal_cost,{title}\ngas,40,7\n")
    scenario = read_scenario(tmp_path / "units.csv", 300)
    assert (scenario.agents[0].min, scenario.agents[0].max) == ({}, {}) and title in scenario.notes[0]


@pytest.mark.parametrize(
    ("table", "price"),
    [
        ((CASES / "absurd-price.csv").read_text(), 40),
        ("name,c2,c1\nonly,0.1,5\n", 65),
        ("name,c2,c1,max\na,0,10,100\nb,0.1,5,200\n", 45),
    ],
)
def test_units_that_can_take_no_more_show_the_lowest_price_that_serves_the_load(tmp_path, table, price):
    (tmp_path / "units.csv").write_text(table)
    result = run_json("simulate", tmp_path / "units.csv", "--capacity", 300, "--steps", 300)
    assert result["price"] == result["optimal_price"] == {"load": approx(price)}


@pytest.mark.parametrize(
    ("table", "cost", "sink"),
    [
        ((CASES / "sign.csv").read_text(), 500, 0),
        ("name,marginal_cost,p_nom,sign\ngen,10,100,1\nsink,-25,30,-1\n", 10 * 80 - 25 * 30, -30),
        ("name,c2,c1,min,max,sign\ngen,0,10,0,100,1\nsink,1,-20,2,30,-1\n", 10 * 55 + 25 - 100, -5),
        ("name,marginal_cost,p_nom,sign\ngen,10,100,1\nsink,0.005,20000,0.001\n", 10 * 30 + 100, 20),
    ],
)
def test_a_units_sign_says_what_its_output_adds_to_the_supply(tmp_path, table, cost, sink):
    (tmp_path / "units.csv").write_text(table)
    result = run_json("simulate", tmp_path / "units.csv", "--capacity", 50, "--steps", 300)
    assert result["optimal_cost"] == approx(cost)
    assert result["agents"]["sink"]["optimum"]["load"] == approx(sink, abs=1e-6)


def test_units_that_may_be_switched_off_are_refused_unless_the_column_is_ignored():
    with pytest.raises(InputError, match=r"line 2: committable: .* --column committable="):
        read_scenario(CASES / "committable.csv", 700)
    agents = read_scenario(CASES / "committable.csv", 700, {"committable": ""}).agents
    assert [spec.min for spec in agents] == [{"load": 100}] * 2


@pytest.mark.parametrize(
    ("title", "harmless", "harmful"),
    [
        ("committable", "False", "True"),
        ("controllable", "True", "False"),
        ("p_set", "", "40"),
        ("e_sum_min", "-inf", "7"),
        ("e_sum_max", "inf", "7"),
        ("c3", "0", "1e-6"),
        ("scaling", "1.0", "0.5"),
        ("count", "1", "3"),
    ],
)
def test_a_column_that_would_change_the_best_split_is_refused(tmp_path, title, harmless, harmful):
    path = tmp_path / "units.csv"
    path.write_text(f"name,marginal_cost,p_nom,{title}\ngas,40,500,{harmless}\n")
    assert not read_scenario(path, 300).notes
    path.write_text(f"name,marginal_cost,p_nom,{title}\ngas,40,500,{harmful}\n")
    with pytest.raises(InputError, match=f"line 2: {title}: a table can't model"):
        read_scenario(path, 300)


def test_without_a_max_an_unknown_column_of_numbers_is_asked_about(tmp_path):
    (path := tmp_path / "units.csv").write_text("name,marginal_cost,bus,fuel,Size\ngas,$40,7,gas,500\n")
    with pytest.raises(InputError, match='"Size" may be the units\' limit'):
        read_scenario(path, 300)
    assert read_scenario(path, 300, {"max": "Size"}).agents[0].max == {"load": 500}
    assert read_scenario(path, 300, {"max": ""}).agents[0].max == {}


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path, monkeypatch):
    (tmp_path / "units.csv").write_text("name,c2,c1\nZo\xeb,1,1\n", encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "Zo\\xeb" in cli("simulate", tmp_path / "units.csv", "--capacity", 3, "--steps", 5).stdout
