"""Logs of calls, as programs and spreadsheets save them."""

import json
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd_core.model import limits
from ldp_aimd_services.config.scenario import read_scenario

POOL = """
[pools.api]
kind = "quota"
resources.requests = { capacity = 1, burst = 1 }
[[agents]]
name = "a"
weight = 1
privacy = "none"
"""
CASES = Path(__file__).parents[1] / "cli" / "cases"
NOON = "2026-03-14T12:00:00+00:00"
EPOCH = int(datetime.fromisoformat(NOON).timestamp())


@pytest.fixture
def read(save):
    def read(log, keys=""):
        save(log, "log.csv")
        return read_scenario(save(POOL + f'calls = {{ file = "log.csv"{", " * bool(keys)}{keys} }}'))

    return read


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (EPOCH, EPOCH + 4),
        (f"{EPOCH}000", f"{EPOCH + 4}000"),
        (f"{EPOCH}000000", f"{EPOCH + 4}000000"),
        (f"{EPOCH}000000000", f"{EPOCH + 4}000000000"),
        ("2026-03-14 12:00:00 UTC", "2026-03-14 12:00:04 UTC"),
        ("2026-03-14 14:00:00 UTC+2", "2026-03-14 14:00:04 GMT+02:00"),
        ("2026-03-14 13:00:00 CET", "2026-03-14 05:00:04 PDT"),
        ("2026-03-14 13:00:00 +0100 CET", "2026-03-14T12:00:04.000000000Z"),
        ("2026/03/14 12:00:00", "2026/03/14 12:00:04"),
        ("March 14, 2026 12:00", "Mar 14, 2026 @ 12:00:04.000"),
        ("Mar 14, 2026, 12:00:00 PM", "14 March 2026 12:00:04 pm"),
        ("3/14/2026 12:00", "3/14/26 12:00:04"),
        ("14/03/2026 12:00", "14.03.2026 12:00:04,0"),
        ("[14/Mar/2026:13:00:00 +0100]", "14/Mar/2026:12:00:04 +0000"),
        ("Sat, 14 Mar 2026 12:00:00 GMT", "Sat Mar 14 2026 13:00:04 GMT+0100 (Central European Time)"),
        ("20260314120000", "20260314T120004Z"),
    ],
)
def test_a_date_is_read_however_it_is_written(read, first, second):
    scenario = read(f'timeStamp,elapsed\n"{first}",120\n"{second}",80\n')
    assert scenario.calls["a"].times == [0, 4] and not scenario.notes
    assert scenario.logs[0]["first_call"] == NOON


@pytest.mark.parametrize(
    ("log", "keys", "column", "unit"),
    [
        ("Time (ms)\n0\n4000\n", "", "Time (ms)", "milliseconds"),
        ("ts_us,n\n7,1\n4000007,1\n", "", "ts_us", "microseconds"),
        ("timestampMillis\n0\n4000\n", "", "timestampMillis", "milliseconds"),
        ("Time [s]\n0\n4\n", "", "Time [s]", "seconds"),
        ("timestamp\n0\n4000\n", 'time_unit = "ms"', "timestamp", "milliseconds"),
        ("when,x\n0,1\n4,1\n", 'time = "when", time_unit = "s"', "when", "seconds"),
        ("time\n46095.5\n46095.5000462963\n", 'time_unit = "d"', "time", "a spreadsheet's days"),
        ("time\n23:59:58\n00:00:02\n", "", "time", "times of day"),
        ("date;time\n2026-03-13;23:59:58\n2026-03-14;00:00:02\n", "", "date and time", "dates"),
        ("time\n03/04/2026 23:59:58\n04/04/2026 00:00:02\n", "day_first = true", "time", "dates"),
        ("time\n03/04/2026 23:59:58\n03/05/2026 00:00:02\n", "day_first = false", "time", "dates"),
        ("timestamp,time\n2026-03-01T12:00:00Z,0.21\n2026-03-01T12:00:04Z,0.35\n", "", "timestamp", "dates"),
        (f"time,timestamp\n0.2,{EPOCH}\n0.3,{EPOCH + 4}\n", "", "timestamp", "seconds since 1970"),
        ("logged,time\n2026-03-01 12:00:00,3\n2026-03-01 12:00:04,3\n", "", "logged", "dates"),
        ("seconds,date\n0,2026-03-01\n4,2026-03-01\n", "", "seconds", "seconds"),
        (f"user_id,seconds\n{EPOCH},0\n{EPOCH + 1},4\n", "", "seconds", "seconds"),
        ('{"ts_ms": 0, "ids": [1]}\n\n{"ts_ms": 4e3}\n', "", "ts_ms", "milliseconds"),
        ('# Monday\n{"seconds": 0}\n// Tuesday\n{"seconds": 4}', "", "seconds", "seconds"),
        ('[\n {"seconds": 0},\n {"seconds": 4}\n]', "", "seconds", "seconds"),
    ],
)
def test_the_time_comes_from_the_right_column_in_the_right_unit(read, log, keys, column, unit):
    scenario = read(log, keys)
    assert scenario.calls["a"].times == approx([0, 4]) and not scenario.notes
    [described] = scenario.logs
    assert (described["time_column"], described["time_unit"], described["calls"]) == (column, unit, 2)


@pytest.mark.parametrize("log", ["arrived_at,tokens\n0,10\n4,30\n", '{"timestamp": 0}\n{"timestamp": 4}\n'])
def test_bare_numbers_are_times_only_in_a_stated_unit(read, log):
    with pytest.raises(InputError, match=r"has no unit that shows .* time_unit"):
        read(log)
    assert read(log, 'time_unit = "s"').calls["a"].times == [0, 4]
    assert read(log, 'time_unit = "ms"').calls["a"].times == [0, 0.004]


@pytest.mark.parametrize(
    ("log", "keys", "message"),
    [
        ("time\n46095.5\n46095.6\n", "", "no unit that shows"),
        ("time\n639090864000000000\n", "", "no unit that shows"),
        (f"seconds\n{EPOCH}000\n", "", "can't be in seconds"),
        ("timestamp,time\n0,0.1\n10,0.2\n", "", '"timestamp" or "time" may be when a call arrived'),
        ("time\n03/04/2026 09:00\n", "", "the day or the month may come first"),
        ("time\n13/04/2026 09:00\n04/14/2026 09:00\n", "", 'line 3: "04/14/2026 09:00" is not a time'),
        ("time\n2026-03-14 12:00:00 IST\n", "", 'line 2: the zone "IST" is unknown or ambiguous'),
        ("time\n2026-03-14 12:00:00\n12\n", "", 'line 3: "12" is not a time'),
        ("time\n2026-03-14 12:00:00\n12:00:01\n", "", 'line 3: "12:00:01" is not a time'),
        ("time\n2026-02-30 12:00:00\n", "", "line 2: .* is not a time"),
        ("time\n2026-03-14 12:00:00\n0001-01-01T00:00:00Z\n", "", "line 3: .* is not in the years"),
        (f"time\n0\n{EPOCH}\n", 'time_unit = "d"', "can't be in days"),
        ("time\n00:05.2\n", "", "line 2: "),
        ("time,x\n0,1\n,1\n", "", "line 3: the cell is empty"),
        (
            "2026-03-14T12:00:00Z,a,5\n2026-03-14T12:00:04Z,a,5\n",
            "",
            "line 1: this line is a call and not a header",
        ),
        ("x,y\n0,1\n", "", 'name one of "x", "y"'),
        ("time\n0\n", 'time = "tme"', 'no column "tme" .did you mean "time"'),
        ("time\n0\n", 'time_unit = "sec"', 'time_unit: must be "s" or "ms"'),
        ('{"time": 0}\n{"time": 1\n', "", "line 2: not valid JSON"),
        ('{"time": 0}\n{"other": 1}\n', "", "line 2: the cell is empty"),
        ('{"time": ' + "[" * 100_000, "", "line 1: not valid JSON"),
    ],
    ids=lambda value: value[:30],
)
def test_a_time_that_could_be_misread_is_refused_with_the_cause(read, log, keys, message):
    with pytest.raises(InputError, match=message):
        read(log, keys)


def test_amounts_come_from_nested_keys_and_may_have_prices(read):
    record = {"seconds": 0, "who": "a", "usage": {"in": 1000, "out": 100}}
    keys = 'by = "who", amounts.requests = { "usage.in" = 0.002, "usage.out" = 0.01 }'
    assert read(json.dumps(record), keys).calls["a"].amounts == [[3]]


def test_a_call_that_logged_no_usage_takes_what_the_scenario_says(read):
    log = '{"seconds": 0, "n": null}\n{"seconds": 1, "n": 5}'
    with pytest.raises(InputError, match=r"line 1: the cell is empty; .* empty = 0"):
        read(log, 'amounts.requests = "n"')
    assert read(log, 'amounts.requests = "n", empty = 0').calls["a"].amounts == [[0], [5]]
    assert read(log, 'amounts.requests = "n", empty = 7').calls["a"].amounts == [[7], [5]]


@pytest.mark.parametrize("cell", ["$0.125", "$ 0.125", "US$0.125", "0.125 USD", "0,125 \u20ac", "\xa3.125"])
def test_an_amount_may_have_its_currency(read, cell):
    assert read(f'seconds,cost\n0,"{cell}"\n', 'amounts.requests = "cost"').calls["a"].amounts == [[0.125]]


def test_two_currencies_are_not_added_up(read):
    with pytest.raises(InputError, match=r"line 3: .* is not in \$"):
        read("seconds,cost\n0,$1\n1,\u20ac1\n", 'amounts.requests = "cost"')


def test_an_address_does_not_show_the_decimal_mark(read):
    assert read("seconds,ip\n0,192.168.100.200\n4.315,192.168.100.200\n").calls["a"].times == [0, 4.315]


@pytest.mark.parametrize(
    ("header", "line", "title"),
    [
        ("", '192.0.2.1 - - [14/Mar/2026:13:00:0{} +0100] "GET /a,b HTTP/1.1" 200 {}', "bytes"),
        ("", '::1 - ann [14/Mar/2026:12:00:0{} +0000] "GET /\\" HTTP/2" 200 {} "-" "A (b; c)" 0.1', "bytes"),
        ("", 'a.example:443 192.0.2.1 - - [14/Mar/2026:12:00:0{} +0000] "GET / HTTP/1.1" 200 {}', "bytes"),
        ("", '[2026-03-14T12:00:0{}.000Z] "POST /v1/chat HTTP/2" 200 - {} 0 226', "field 5"),
        ("", 'https 2026-03-14T12:00:0{}.000000Z app/lb 192.0.2.1:2817 {} "GET / HTTP/1.1"', "field 5"),
        ("", 'time=2026-03-14T12:00:0{}Z msg="a call" tokens={}', "tokens"),
        ("#Version: 1.0\n#Fields: date time cs-method sc-bytes\n", "2026-03-14 12:00:0{} GET {}", "sc-bytes"),
    ],
    ids=["common", "combined", "with a host", "Envoy", "load balancer", "logfmt", "W3C"],
)
def test_an_access_log_is_read(read, header, line, title):
    scenario = read(f"{header}{line.format(0, 12)}\n{line.format(4, 30)}\n", f'amounts.requests = "{title}"')
    assert (scenario.calls["a"].times, scenario.calls["a"].amounts) == ([0, 4], [[12], [30]])
    assert scenario.logs[0]["first_call"] == NOON


def test_an_access_log_needs_no_keys_and_its_rows_can_be_picked(read):
    log = (CASES / "access.log").read_text()
    assert read(log).calls["a"][:2] == ([0, 1, 2], [[1]] * 3)
    log = log.replace("GET /a", "POST /v1/chat", 2)
    assert read(log, 'where = { request = "post /v1/*", status = [200, 429] }').calls["a"].times == [0, 1]


def test_a_stray_line_in_an_access_log_is_named(read):
    with pytest.raises(InputError, match="line 4: the cell is empty"):
        read((CASES / "access.log").read_text() + "restarted\n")


def test_thousands_of_columns_of_times_are_not_compared(read):
    with pytest.raises(InputError, match='"field 8" may be when a call arrived'):
        read("2026-03-14T12:00:00Z " * 1000)


def test_rows_of_metrics_are_refused_until_the_calls_are_picked(read):
    with pytest.raises(InputError, match=r'not one call each.*where = { "metric_name" = "http_reqs" }'):
        read_scenario(CASES / "metric-rows.toml")
    scenario = read((CASES / "metric-rows.csv").read_text(), 'where.metric_name = "http_reqs"')
    assert scenario.calls["a"].times == list(range(10))


K6 = """{"type": "Metric", "metric": "http_reqs", "data": {"name": "http_reqs"}}
{"type": "Point", "metric": "http_reqs", "data": {"time": "2026-03-14T12:00:00Z", "value": 1}}
{"type": "Point", "metric": "vus", "data": {"time": "2026-03-14T12:00:01Z", "value": 5}}
{"type": "Point", "metric": "http_reqs", "data": {"time": "2026-03-14T12:00:04Z", "value": 1}}"""
LOCUST = f"""Timestamp,User Count,Name,Requests/s,Total Request Count
{EPOCH},0,Aggregated,0.0,0
{EPOCH + 1},5,/a,2.0,2
{EPOCH + 1},5,Aggregated,2.0,2
{EPOCH + 2},5,Aggregated,1.0,3"""


@pytest.mark.parametrize(
    ("log", "keys", "times"),
    [
        (K6, 'where = { metric = "http_reqs", type = "Point" }', [0, 4]),
        ("seconds,name,value\n0,hit,1\n0,ms,80\n4,hit,1\n4,ms,70\n", 'where.name = "hit"', [0, 4]),
        (LOCUST, 'where.name = "Aggregated", count = "Requests/s"', [0, 0.5, 1]),
        ("seconds,count\n0,2\n1,0\n2,1\n", 'count = "count"', [0, 0.5, 2]),
        ("seconds,requests\n0,2\n10,1\n20,2\n", 'count = "requests"', [0, 5, 10, 20, 25]),
        ("seconds,value\n0,2\n10,1\n20,1\n", 'count = "value"', [0, 5, 10, 20]),
        (
            "seconds,num_model_requests\n0,2\n60,1\n600,2\n",
            'count = "num_model_requests"',
            [0, 30, 60, 600, 630],
        ),
        ("seconds,Sum\n0,2\n60,1\n240,1\n", 'count = "Sum"', [0, 30, 60, 240]),
        ("seconds,rps\n0,0.2\n10,0.1\n", 'count = "rps"', [0, 5, 10]),
        ("seconds,req/min\n0,20\n1,20\n2,20\n3,20\n4,20\n5,20\n", 'count = "req/min"', [0, 3]),
        ("seconds,count\n0,7\n4,9\n", "count = 1", [0, 4]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_rows_that_are_not_calls_are_refused_until_the_scenario_says_what_they_are(read, log, keys, times):
    with pytest.raises(InputError, match="the rows are not one call each"):
        read(log)
    assert read(log, keys).calls["a"][:2] == (times, [[1]] * len(times))


@pytest.mark.parametrize(
    "log",
    [
        "seconds,SampleCount,token_count,retry_count\n0,1,500,2\n1,1,80,0\n2,1,70,0\n",
        "seconds,name,request,n\n0,a,17,2\n0.5,b,18,4\n5,c,19,1\n",
        "seconds,requests\n0,1\n0.3,2\n5,1\n",
    ],
)
def test_a_log_that_only_resembles_a_summary_has_a_call_in_each_row(read, log):
    assert len(read(log).calls["a"].times) == 3


def test_a_rows_calls_share_its_amounts_unless_they_are_means(read):
    log = "seconds,count,tokens,avg_tokens\n0,2,100,50\n1,0,0,0\n2,1,30,30\n"
    for title in "tokens", "avg_tokens":
        assert read(log, f'count = "count", amounts.requests = "{title}"').calls["a"].amounts == [
            [50],
            [50],
            [30],
        ]


@pytest.mark.parametrize(
    ("log", "keys", "message"),
    [
        (LOCUST, 'where.name = "Aggregated"', '"Requests/s" has 0.0'),
        (LOCUST, 'where.name = "Aggregated", count = "Total Request Count"', "may be a running total"),
        (LOCUST, 'where.name = "Agregated"', 'no row has "Agregated" in "name" .did you mean'),
        ("seconds,count\n0,0\n1,0\n", 'count = "count"', "it counts 0 calls"),
        ("seconds,count\n0,1e12\n", 'count = "count"', "may have from 1 to 5,000,000"),
    ],
    ids=lambda value: value[:30],
)
def test_a_count_that_could_be_misread_is_refused_with_the_cause(read, log, keys, message):
    with pytest.raises(InputError, match=message):
        read(log, keys)


FORMATS = ["%Y/%m/%d %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S", "%c"]


@seed(0)
@settings(max_examples=100, deadline=None, database=None)
@given(st.lists(st.integers(10**9, 4 * 10**9), min_size=1, max_size=5), st.sampled_from(FORMATS))
def test_any_date_that_strftime_writes_is_read_back(tmp_path_factory, moments, form):
    folder = tmp_path_factory.getbasetemp()
    cells = (f'"{datetime.fromtimestamp(moment, UTC).strftime(form)}"\n' for moment in moments)
    (folder / "log.csv").write_text("timestamp\n" + "".join(cells))
    (folder / "dates.toml").write_text(POOL + 'calls = "log.csv"')
    times = read_scenario(folder / "dates.toml").calls["a"].times
    assert times == [moment - min(moments) for moment in sorted(moments)]


def test_a_log_may_be_larger_than_other_files_up_to_limits_of_its_own(read, monkeypatch):
    padding = "x" * 100_000
    log = "seconds,note\n" + "".join(f"{each},{padding}\n" for each in range(400))
    assert len(log) > limits.FILE_BYTES and len(read(log).calls["a"].times) == 400
    monkeypatch.setattr(limits, "CALLS", 399)
    with pytest.raises(InputError, match="more rows than the limit of 399"):
        read(log)
    monkeypatch.setattr(limits, "LOG_BYTES", 2**20)
    with pytest.raises(InputError, match="larger than the limit of 1 MiB"):
        read(log)


@pytest.mark.parametrize("line", ["# 2,1", "# restarted here, after a deploy", "## 2,1", "#"])
def test_a_comment_may_hold_the_separator(read, line):
    assert read(f"id,seconds\n1,0\n{line}\n3,4\n").calls["a"].times == [0, 4]


def test_a_name_that_begins_like_a_comment_is_read_only_among_its_like(read):
    assert read("id,seconds\n#1,0\n#2,4\n").calls["a"].times == [0, 4]
    with pytest.raises(InputError, match="line 3: this may be a row or a comment"):
        read("id,seconds\n1,0\n#2,1\n3,4\n")


@pytest.mark.parametrize(
    ("title", "cell"),
    [("Tokens/s", 3), ("tpm", 180), ("tokens_per_request", 6), ("tokens/call", 6), ("sum", 30)],
)
def test_a_title_says_whether_an_amount_is_a_rate_a_total_or_that_of_one_call(read, title, cell):
    log = f"seconds,count,{title}\n0,5,{cell}\n10,5,{cell}\n"
    assert read(log, f'count = "count", amounts.requests = "{title}"').calls["a"].amounts == [[6]] * 10


@pytest.mark.parametrize(
    "log",
    [
        "time\nDec 31 23:59:58\nJan  1 00:00:02\n",
        "date,time\n2026-03-14,23:59:58Z\n2026-03-15,00:00:02Z\n",
        "date,time\n2026-03-14,12:00:00+02:00\n2026-03-14,12:00:04+02:00\n",
    ],
)
def test_a_time_keeps_its_distance_from_the_last(read, log):
    assert read(log).calls["a"].times == [0, 4]


@pytest.mark.parametrize(
    ("log", "message", "keys", "last"),
    [
        ("date,hour\n2026-03-14,1\n2026-03-15,2\n", "have no time of day", 'time = "date"', 86_400),
        ("time\n26-03-14 12:00\n26-03-14 12:01\n", "the year may come first or last", "day_first = true", 60),
    ],
)
def test_a_date_that_may_be_misread_is_refused_until_the_scenario_says(read, log, message, keys, last):
    with pytest.raises(InputError, match=message):
        read(log)
    assert read(log, keys).calls["a"].times == [0, last]


@pytest.fixture
def read_two(save):
    def read(log, keys_of_a, keys_of_b):
        save(log, "log.csv")
        second = '[[agents]]\nname = "b"\nweight = 1\nprivacy = "none"\n'
        calls = [f'calls = {{ file = "log.csv", {keys} }}\n' for keys in (keys_of_a, keys_of_b)]
        scenario = read_scenario(save(POOL + calls[0] + second + calls[1]))
        return [scenario.calls[name].times for name in "ab"]

    return read


def test_a_row_lasts_until_its_own_agents_next(read_two):
    log = "seconds,agent,rps\n0,a,0.2\n1,b,0.2\n10,a,0.1\n11,b,0.1\n"
    assert read_two(log, 'count = "rps"', 'count = "rps"') == [[0, 5, 10], [1, 6, 11]]


def test_times_of_day_keep_their_day_when_rows_are_picked(read_two):
    log = "time,model\n23:59:58,x\n00:00:01,y\n00:00:02,x\n"
    assert read_two(log, 'where.model = "x"', 'where.model = "y"') == [[0, 4], [3]]


def test_times_of_day_that_are_sorted_by_agent_are_not_put_on_a_day_for_each(read_two):
    log = "time,agent\n" + "".join(f"{hour}:00,{name}\n" for name in "ab" for hour in (7, 14, 21))
    with pytest.raises(InputError, match="seems to have a day of its own"):
        read_two(log, 'by = "agent"', 'by = "agent"')
