"""The teams that all quota pools of a file share, and the rest that a gateway reads."""

import pytest

from ldp_aimd._wire.credentials import read_tokens
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_services.config import read_pools

FILE = """
[teams]
search = { weight = 3, token_file = "search.token", max = { tokens = 50, usd = 7 } }
batch = {}
[pools.gpt]
kind = "quota"
resources.tokens = { capacity = 100, per = "1s" }
[pools.spend]
kind = "quota"
resources.usd = { capacity = 10, resets = "month" }
teams.search = { weight = 2, min.usd = 1 }
teams.batch.max = { usd = 5 }
[upstreams.v]
url = "https://vendor.test"
vendor = "openai"
models."*" = ["gpt", "spend"]
"""


def read(folder, text):
    (file := folder / "gateway.toml").write_text(text)
    return read_pools(file)


def test_each_quota_pool_has_the_files_teams_with_its_own_settings_on_top(tmp_path):
    file = read(tmp_path, FILE)
    assert file.pools["gpt"].teams == {"search": TeamSpec(3, max={"tokens": 50}), "batch": TeamSpec()}
    spenders = {"search": TeamSpec(2, {"usd": 1}, {"usd": 7}), "batch": TeamSpec(max={"usd": 5})}
    assert file.pools["spend"].teams == spenders
    assert list(file.gateway) == ["search"] and file.gateway["search"].pools == ("gpt", "spend")


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("weight = 3", "weight = -3", "toml: teams.search.weight"),
        ("usd = 7", "ust = 7", 'toml: teams.search.max.*did you mean "usd"'),
        ("teams.batch.max", "teams.bach.max", 'pools.spend.teams: .* no "bach".*did you mean "batch"'),
        ("teams.batch.max = { usd = 5 }", "teams.batch = 5", "pools.spend.teams.batch: must be a table"),
        ('"gpt", "spend"]', '"gpt", "spent"]', 'upstreams.v.models.*no quota pool "spent"'),
        ("batch = {}", 'batch = { token_file = "search.token" }', "give each its own"),
        ("[teams]", "[[teams]]", "a line for each team"),
    ],
)
def test_a_mistake_is_named_where_it_stands(tmp_path, before, after, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, FILE.replace(before, after))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("new\nsecret until 2030-01-31", "a date, a time and a zone"),
        ("new\nsecret until Friday", "a date, a time and a zone"),
        ("secret until 2999-01-31T18:00Z", "every token in it has an end"),
    ],
)
def test_a_tokens_end_must_be_one_moment_and_leave_a_successor(tmp_path, text, message):
    (file := tmp_path / "token").write_text(text)
    with pytest.raises(InputError, match=message) as error:
        read_tokens(file)
    assert "secret" not in str(error.value)
