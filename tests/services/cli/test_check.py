"""`ldp-aimd check`."""

import pytest
import trustme
from click.testing import CliRunner

from ldp_aimd_services.cli.check import command
from tests.support.scenarios import EXAMPLES
from tests.support.services import cli, pool_file

IDENTITIES = (
    '[identities.a]\ntoken_file = "a"\npools = ["p"]\n[identities.b]\ntoken_file = "b"\npools = ["p"]\n'
)
AGENT = 'name = "a"\npool = "p"\nweight = 1\n'


def check(*files):
    return CliRunner().invoke(command, list(map(str, files)), catch_exceptions=False)


def test_every_file_that_we_ship_is_valid():
    files = [*EXAMPLES.glob("**/*.toml"), *EXAMPLES.glob("*.csv")]
    result = check(*files)
    assert result.exit_code == 0, result.stderr
    kinds = {line.partition(": a valid ")[2] for line in result.stdout.splitlines()}
    assert kinds == {"pools file", "agent file", "scenario", "table"}


def test_a_file_for_another_machine_is_valid_and_its_missing_folder_is_noted(tmp_path):
    identity = '[identities.search]\ntoken_file = "/etc/ldp-aimd/tokens/search"\npools = ["p"]\n'
    result = check(pool_file(tmp_path, extra=identity))
    assert result.exit_code == 0 and "no folder /etc/ldp-aimd/tokens here" in result.stderr


def test_a_cap_that_serve_would_refuse_for_want_of_tokens_is_noted(tmp_path):
    extra = 'resources.usd = { capacity = 9, resets = "month" }\nteams.a.max = { usd = 1 }\n'
    result = check(pool_file(tmp_path, kind="quota", extra=extra))
    assert result.exit_code == 0 and "give each team a token" in result.stderr


@pytest.mark.slow
def test_every_bad_file_is_named_and_the_status_is_2(tmp_path):
    (tmp_path / "typo.toml").write_text('[pools.p]\nkind = "quota"\nresources.x = { capcity = 1 }')
    result = cli("check", "typo.toml", "missing.toml", pool_file(tmp_path), cwd=tmp_path)
    assert result.returncode == 2 and "a valid pools file" in result.stdout
    first, second = result.stderr.splitlines()
    assert 'typo.toml: pools.p.resources.x: unknown key "capcity"' in first and "missing.toml" in second


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.toml", "", "empty"),
        ("a.toml", "[pools", "a.toml"),
        ("a.toml", '[pool.p]\nkind = "quota"', "pool"),
        ("a.toml", AGENT, "privacy is not stated"),
        ("a.toml", f'{AGENT}privacy = "none"\ntoken_file = "gone"', "gone: no such file"),
        ("a.toml", f'{AGENT}privacy = "none"\naggregator = "nowhere"', "HOST:PORT"),
        ("a.toml", f'{AGENT}privacy = "none"\ntls.ca = "a.toml"', "not a PEM file"),
        ("a.toml", '[pools.p]\nkind = "load"\nresources.x.capacity = 1\n[[agents]]\nname = "a"', "cost"),
        ("a.csv", "one,two\n1,2\n", "a.csv"),
    ],
)
def test_what_would_stop_a_command_stops_the_check(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    result = check(tmp_path / name)
    assert result.exit_code == 2 and cause in result.stderr


def test_tokens_and_certificates_that_are_here_are_checked(tmp_path):
    file = pool_file(tmp_path, extra=f'{IDENTITIES}[tls]\ncert = "cert"\nkey = "key"\n')
    ours, theirs = (trustme.CA().issue_cert("a") for _ in range(2))
    ours.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    theirs.private_key_pem.write_to_path(tmp_path / "key")
    (tmp_path / "a").write_text("one")
    assert "b: no such file" in check(file).stderr
    (tmp_path / "b").write_text("one")
    assert "key" in check(file).stderr
    ours.private_key_pem.write_to_path(tmp_path / "key")
    assert "the same token" in check(file).stderr
    (tmp_path / "b").write_text("two")
    assert (check(file).exit_code, check(file).stderr) == (0, "")


def test_it_makes_no_ledger(tmp_path):
    (file := tmp_path / "agent.toml").write_text(f'{AGENT}[privacy]\nepsilon = 3\nfactor = 2\nledger = "l"')
    assert check(file).exit_code == 0 and list(tmp_path.iterdir()) == [file]


TEAMS = """
[teams]
search = { token_file = "search.token" }
batch = { token_file = "batch.token" }
[pools.llm]
kind = "quota"
resources.tokens = { capacity = 100, per = "1s", burst = 100 }
[pools.power]
kind = "supply"
resources.amps.capacity = 100
"""
SEARCH = 'team = "search"\ntoken_file = "search.token"\n'
ROUTE = '[upstreams.v]\nurl = "http://127.0.0.1:1"\nvendor = "usage"\nmodels."*" = ["power"]'


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        (SEARCH + 'pool = "llm"', None),
        (SEARCH + 'pools = ["llm", "lmm"]', 'no pools file here has a pool "lmm"'),
        (SEARCH + 'pool = "llm"\nmax = { token = 5 }', 'did you mean "tokens"'),
        (SEARCH + ROUTE, "only a quota pool"),
        ('team = "search"\npool = "llm"', "it needs a token"),
        ('team = "search"\npool = "llm"\ntoken_file = "batch.token"', 'in the team "batch", not "search"'),
        ('team = "search"\npool = "llm"\ntoken_file = "other.token"', "no identity has this token"),
        ('team = "serch"\npool = "llm"\ntoken_file = "/no/such/folder/token"', 'no team "serch"'),
    ],
)
def test_an_agents_file_is_compared_with_the_pools_file(tmp_path, agent, cause):
    for team in "search", "batch", "other":
        (tmp_path / f"{team}.token").write_text(team)
    (tmp_path / "pools.toml").write_text(TEAMS)
    (tmp_path / "agent.toml").write_text(agent)
    assert check(tmp_path / "agent.toml").exit_code == 0
    result = check(tmp_path / "agent.toml", tmp_path / "pools.toml")
    assert result.exit_code == (2 if cause else 0) and (cause or "") in result.stderr, result.stderr
