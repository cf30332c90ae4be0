"""Teams, calls in flight and limits that reset, in the pools file; and the periods of those limits."""

import math
import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from ldp_aimd_services.config import read_pools
from ldp_aimd_services.config.periods import period_end

FILE = """\
[pools.llm]
kind = "quota"
timezone = "Europe/Berlin"
resources.tokens = { capacity = 600000, per = "1m", burst = 100000 }
resources.calls = { capacity = 32, in_flight = true }
resources.usd = { capacity = 5000, resets = "month" }

[pools.llm.teams]
search = { weight = 3, min = { tokens = "20%" }, max = { usd = 2000 } }
batch = { max = { tokens = "50%", calls = 8 } }

[identities.web]
token_file = "search.token"
pools = ["llm"]
team = "search"
"""


def test_teams_and_both_new_sorts_of_resource_are_read(save):
    file = read_pools(save(FILE))
    pool = file.pools["llm"]
    search, batch = pool.teams["search"], pool.teams["batch"]
    sorts = [(each.per, each.burst, each.in_flight, each.resets) for each in pool.limits]
    assert sorts == [(60, 100000, False, ""), (0, 0, True, ""), (0, 0, False, "month")]
    assert (search.weight, search.floor("tokens", 600000), search.cap("usd", 5000)) == (3, 120000, 2000)
    assert (batch.weight, batch.cap("tokens", 1000), batch.cap("usd", 5000)) == (1, 500, math.inf)
    assert (pool.timezone, file.identities[0].team) == ("Europe/Berlin", "search")


@pytest.mark.parametrize("resource", ["in_flight = true", 'resets = "day"'])
def test_a_pool_needs_no_rate_and_no_teams(save, resource):
    pool = read_pools(save(f'[pools.p]\nkind = "quota"\nresources.x = {{ capacity = 4, {resource} }}')).pools[
        "p"
    ]
    assert (pool.limits[0].rate, pool.teams) == (0, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '"month"',
            '"year"',
            'resources.usd.resets: must be "day" or "week" or "month" or "never", not "year"',
        ),
        ('"month"', '"month", per = "1d"', "resources.usd: a resource that resets does not refill"),
        ("in_flight = true", "in_flight = true, burst = 3", "resources.calls: a resource that is in_flight"),
        ("in_flight = true", 'in_flight = true, resets = "day"', "either in_flight or resets"),
        ("in_flight = true", 'in_flight = "yes"', "resources.calls.in_flight: must be true or false"),
        ("Europe/Berlin", "Europe/Berlim", 'no time zone "Europe/Berlim" (did you mean "Europe/Berlin"?)'),
        ("Europe/Berlin", "+01:00", 'there is no time zone "+01:00"'),
        ("Europe/Berlin", "Europe", 'there is no time zone "Europe"'),
        ("Europe/Berlin", "localtime", 'there is no time zone "localtime"'),
        ('resets = "month"', 'per = "1m"', "only a limit that resets has a timezone"),
        ('"quota"', '"supply"', "is for a quota pool"),
        ("weight = 3", "weight = 0", "teams.search.weight: must be a number from"),
        ("weight = 3", "wieght = 3", 'teams.search: unknown key "wieght" (did you mean "weight"?)'),
        (
            "usd = 2000",
            "usb = 2000",
            'teams.search.max: the pool has no resource "usb" (did you mean "usd"?)',
        ),
        ("usd = 2000", "usd = -1", "teams.search.max.usd: must be a number from 0"),
        ("usd = 2000", "usd = nan", "teams.search.max.usd: must be a number from 0"),
        ('"20%"', '"120%"', 'teams.search.min.tokens: must be a percentage from "0%" to "100%"'),
        ("usd = 2000", "tokens = 100", "teams.search.min.tokens: 120000 is above the max of 100"),
        ("batch = {", 'all = { min = { tokens = "90%" } }\nbatch = {', "tokens add up to 660000, past its"),
        ("batch = {", '"a b" = {', 'teams: "a b" is not a valid team name'),
        ("batch = {", "idle = 1\nbatch = {", "teams.idle: must be a table"),
        ('team = "search"', 'team = "serach"', 'web.team: its pools have no team "serach" (did you mean'),
        ('team = "search"', "max_share = 0.5", "identities.web: max_share is a share of a rate"),
        ("timezone", "reserved.a = { usd = 1 }\ntimezone", "reserved.a.usd: a reserve is a rate"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_cause(save, refusal, old, new, message):
    assert message in refusal(read_pools, save(FILE.replace(old, new)))


def test_an_empty_table_of_teams_is_refused(save, refusal):
    text = '[pools.p]\nkind = "quota"\nresources.x = { capacity = 1, burst = 1 }\n[pools.p.teams]'
    assert "there is no team" in refusal(read_pools, save(text))


@pytest.mark.parametrize(
    ("period", "zone", "moment", "end"),
    [
        ("day", "Europe/Berlin", "2026-03-28T23:00Z", "2026-03-29T22:00Z"),  # 23 hours
        ("day", "Europe/Berlin", "2026-10-24T22:00Z", "2026-10-25T23:00Z"),  # 25 hours
        ("week", "America/New_York", "2026-03-08T12:00Z", "2026-03-09T04:00Z"),
        ("week", "UTC", "2026-03-09T00:00Z", "2026-03-16T00:00Z"),
        ("month", "Europe/Berlin", "2026-03-01T00:00Z", "2026-03-31T22:00Z"),
        ("month", "UTC", "2028-02-29T23:59Z", "2028-03-01T00:00Z"),
        ("month", "Asia/Kolkata", "2026-12-31T18:29Z", "2026-12-31T18:30Z"),
        ("day", "America/Havana", "2024-03-09T12:00Z", "2024-03-10T05:00Z"),  # midnight is skipped
        ("day", "America/Havana", "2024-11-03T04:30Z", "2024-11-04T05:00Z"),  # and comes twice
    ],
)
def test_a_period_ends_at_local_midnight(period, zone, moment, end):
    moment, end = (datetime.fromisoformat(each).timestamp() for each in (moment, end))
    assert period_end(period, zone, moment) == end


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Africa/Cairo"])
def test_a_period_ends_at_the_second_when_the_local_calendar_turns(zone):
    names = {"day": "%Y %j", "week": "%G %V", "month": "%Y %m"}
    rng = random.Random(1)
    for period, name in names.items():

        def label(moment, name=name):
            return datetime.fromtimestamp(moment, ZoneInfo(zone)).strftime(name)

        moment = 1.7e9
        while moment < 1.77e9:
            end = period_end(period, zone, moment)
            assert label(moment) == label(end - 1) != label(end)
            moment = end + rng.uniform(0, 80_000)
