"""promtool's unit tests: a healthy pool with two relays, and what fires when some of its series differ."""

import re
import subprocess

import pytest
import yaml

from monitoring import generate
from tests.deploy.manifests import ROOT, Manifests
from tests.support.programs import need

RULES = ROOT / "monitoring/rules.yaml"
GROUPS = yaml.safe_load(RULES.read_text())["groups"]
ALERTS = [rule for group in GROUPS for rule in group["rules"] if "alert" in rule]
ANSWERS = ', direction="sent", kind="answer"'


def series(instance, metric, more=""):
    labels = f'job="ldp-aimd-{instance.partition("-")[0]}", instance="{instance}", namespace="n"'
    if metric == "up":
        return f"up{{{labels}}}"
    pool = "" if re.search("reload|leader|refused_streams|store", metric) else ', pool="p"'
    return f"ldp_aimd_{metric}{{{labels}{pool}{more}}}"


def coordinator(instance, agents, until=90):
    """Ten steps a second on two resources, scraped once a minute."""
    ramps = {
        ("up", ""): "1+0",
        ("steps_total", ""): "0+600",
        ("broadcast_bits_total", ""): "0+1200",
        ("message_bytes_total", ANSWERS): f"0+{3000 * agents}",
        ("allowed_answer_bytes_total", ""): f"0+{3000 * agents}",
        ("agents", ""): f"{agents}+0",
        ("waiting", ""): "0+0",
        ("step_interval_seconds", ""): "0.1+0",
        ("expired_members_total", ""): "0+0",
        ("last_reload_successful", ""): "1+0",
    }
    for resource in ', resource="x"', ', resource="y"':
        ramps["capacity", resource] = "100+0"
        ramps["demand", resource] = f"{25 * agents}+0"
        ramps["capacity_events_total", resource] = "0+150"
    return {series(instance, *key): f"{ramp}x{until} stale" for key, ramp in ramps.items()}


def of(instance, **values):
    more = ', agent="a"' if instance == "agent" else ""
    return {series(instance, metric, more): ramp for metric, ramp in values.items()}


def stepping(*ramps):
    """The aggregator's steps, as (start, rise a minute, minutes), and the bits that go with them."""
    steps, bits = (" ".join(f"{m * start}+{m * rise}x{n}" for start, rise, n in ramps) for m in (1, 2))
    return of("aggregator", steps_total=steps, broadcast_bits_total=bits)


HEALTHY = {
    **coordinator("aggregator", 4),
    **coordinator("relay-1", 2),
    **coordinator("relay-2", 2),
    **of("agent", agent_epsilon_remaining="2+0x90", agent_epsilon_budget="3+0x90"),
}
STILL = {"steps_total": "5+0x90", "broadcast_bits_total": "10+0x90"}
RELAYS_STOPPED = {
    key: ramp for n in range(3, 9) for key, ramp in coordinator(f"relay-{n}", 0, until=60).items()
}
QUOTA = of("aggregator", quota_rate="10+0x90", returned_total="0+0x90")
WAITS = of("agent", agent_wait_seconds_sum="0+120x90", agent_waiting_calls="2+0x90")
FULL_POOL = {
    name.replace('pool="p"', 'pool="q"'): ramp
    for name, ramp in (QUOTA | WAITS | of("aggregator", paid_total="0+590x90")).items()
}
HEARS = of(
    "agent",
    agent_received_bits_total="0+1200x90",
    agent_answer_bytes_total="0+3000x90",
    agent_allowed_answer_bytes_total="0+3000x90",
)
HEARS_MORE = of("agent", agent_received_bits_total="0+1320x90")
REFUSES = {
    series("agent", "agent_calls_total", f', agent="a", outcome="{outcome}"'): "0+60x90"
    for outcome in ("delayed", "refused")
}
ELSEWHERE = 'up{job="ldp-aimd-aggregator", instance="other", namespace="m"}'


def limit(left, resets_in=86_400, spent=None):
    """A limit of 100 on the resource x, and with `spent` a team whose cap on it is 40."""
    x, ramps = (
        ', resource="x"',
        {"limit_left": left, "limit_reset_timestamp_seconds": f"{4200 + resets_in}+0x90"},
    )
    team = {"team_cap": "40+0x90", "team_spent": spent} if spent else {}
    return {series("aggregator", name, x): ramp for name, ramp in ramps.items()} | {
        series("aggregator", name, f'{x}, team="t"'): ramp for name, ramp in team.items()
    }


def team(members="2+0x90", refused="0+0x90", waited="0+6x90"):
    """A team that is served a call a second."""
    ramps = {"members": members, "refused_calls_total": refused}
    ramps |= {"wait_seconds_sum": waited, "wait_seconds_count": "0+60x90"}
    return {series("aggregator", f"team_{name}", ', team="t"'): ramp for name, ramp in ramps.items()}


def second_release(leader):
    """It is in the same namespace, and has a pool of the same name."""
    ramps = coordinator("aggregator-9", 4) | of("aggregator-9", leader=leader)
    return {name.replace("}", ', release="second"}'): ramp for name, ramp in ramps.items()}


# What differs from the healthy pool, and the one alert that then fires after 70 minutes.
CASES = {
    "healthy": ({}, None),
    "a byte too many is sent": (
        {series("aggregator", "message_bytes_total", ANSWERS): "0+14400x90"},
        "BoundBroken",
    ),
    "a relay pads its answers": (
        {series("relay-1", "message_bytes_total", ANSWERS): "0+9000x90"},
        "BoundBroken",
    ),
    "a byte too many is received": (HEARS | of("agent", agent_answer_bytes_total="0+3600x90"), "BoundBroken"),
    "an agent hears every step": (HEARS, None),
    "an agent hears a tenth more": (HEARS_MORE, "BoundBroken"),
    "the same while another aggregator misses a scrape": (
        HEARS_MORE | {ELSEWHERE: "1+0x66 0 1+0x20"},
        "BoundBroken",
    ),
    "the same while its own misses one": (
        HEARS_MORE | of("aggregator", up="1+0x66 0 1+0x20", steps_total="0+600x66 _ 40800+600x20"),
        "BoundBroken",
    ),
    "an agent catches up on 256 steps of a slow pool": (
        stepping((0, 60, 90)) | of("agent", agent_received_bits_total="0+120x60 7200+0x3 7800+120x30"),
        None,
    ),
    "an agent hears a restarted aggregator": (HEARS | stepping((0, 600, 65), (0, 600, 9)), None),
    "an agent hears steps that were not scraped": (
        HEARS | of("aggregator", up="1+0x55 0+0x9 1+0x20", steps_total="0+600x55 _x10 39600+600x20"),
        None,
    ),
    "a restart": (stepping((0, 600, 67), (0, 600, 9)), None),
    "no answer to scrapes": (of("aggregator", up="1+0x60 0+0x30"), "AggregatorDown"),
    "no target": (coordinator("aggregator", 4, until=60), "AggregatorDown"),
    "one scrape missed": (of("aggregator", up="1+0x68 0+0x9"), None),
    "another install is down": ({ELSEWHERE: "1+0x40 0+0x50"}, "AggregatorDown"),
    "another install is removed": ({ELSEWHERE: "1+0x40 0+0x5 stale"}, None),
    "two releases, each with a leader": (of("aggregator", leader="1+0x90") | second_release("1+0x90"), None),
    "one of them has none": (of("aggregator", leader="1+0x90") | second_release("0+0x90"), "NoLeader"),
    "a team is served": (team(), None),
    "half of its calls are refused": (team(refused="0+60x90"), "CallsRefused"),
    "a burst of them is refused": (team(refused="0+0x66 500+0x20"), None),
    "they wait for a minute": (team(waited="0+3600x90"), "CallsWaitLong"),
    "its agents are all down": (team(members="2+0x60 0+0x30"), "TeamHasNoAgent"),
    "it never had an agent": (team(members="0+0x90"), None),
    "an agent refuses half of its calls": (REFUSES, "CallsRefused"),
    "it only would have, in shadow": (REFUSES | of("agent", agent_shadow="1+0x90"), None),
    "an agent's calls wait for a minute": (
        of("agent", agent_wait_seconds_sum="0+3600x90", agent_wait_seconds_count="0+60x90"),
        "CallsWaitLong",
    ),
    "a standby is down": (of("aggregator-2", up="0+0x90"), None),
    "one leader": (of("aggregator", leader="1+0x90") | of("aggregator-2", leader="0+0x90"), None),
    "no leader": (of("aggregator", leader="0+0x90"), "NoLeader"),
    "two leaders": (of("aggregator", leader="1+0x90") | of("aggregator-2", leader="1+0x90"), "TwoLeaders"),
    "two serve without an election": (coordinator("aggregator-2", 4), "PoolServedTwice"),
    "a controller is missing": (of("aggregator", missing_members="0+0x60 1+0x30"), "MemberMissing"),
    "a failing store": (of("aggregator", store_ok="1+0x60 0+0x30"), "StoreFailing"),
    "a store that has recovered": (of("aggregator", store_ok="0+0x60 1+0x30"), None),
    "a limit that will run out": (limit("90-1x90"), "LimitRunningOut"),
    "a limit that resets first": (limit("90-1x90", resets_in=600), None),
    "a limit with much left": (limit("100-0.5x90"), None),
    "a low limit that nobody uses": (limit("20+0x90"), None),
    "a spent limit": (limit("0.3+0x90"), "LimitRunningOut"),
    "a limit that has been reset": (limit("0+0x60 100-1x30"), None),
    "a cap that will run out": (limit("100-0.5x90", spent="0+0.5x90"), "TeamCapRunningOut"),
    "a cap that resets first": (limit("100-0.5x90", resets_in=300, spent="0+0.5x90"), None),
    "refusals for an hour": (of("aggregator", refused_streams_total="0+9x90"), "MembersRefused"),
    "one refusal": (of("aggregator", refused_streams_total="0+0x62 1+0x9"), None),
    "an idle quota pool": (QUOTA | of("aggregator", **STILL, paid_total="0+0x90"), None),
    "waits in a full pool": (QUOTA | WAITS | of("aggregator", paid_total="0+590x90"), None),
    "waits in an idle pool": (
        QUOTA | WAITS | of("aggregator", paid_total="0+60x90"),
        "CallsWaitWhileQuotaIsUnused",
    ),
    "waits in an idle pool, for a full one": (
        QUOTA | WAITS | of("aggregator", paid_total="0+60x90") | FULL_POOL,
        None,
    ),
    "a relay is down": (of("relay-1", up="0+0x90"), None),
    "no steps": (of("aggregator", **STILL), "StepsStalled"),
    "no steps for 6 minutes": (stepping((0, 1, 64), (64, 0, 9)), "StepsStalled"),
    "no steps and no agents": (of("aggregator", **STILL, agents="0+0x90"), None),
    "no steps at a relay": (of("relay-1", **STILL), None),
    "slow steps": (
        stepping((5, 0, 59), (6, 0, 30)) | of("aggregator", step_interval_seconds="900+0x90"),
        None,
    ),
    "slow steps that stop": (of("aggregator", **STILL, step_interval_seconds="900+0x90"), "StepsStalled"),
    "the wait after a start": (of("aggregator", **STILL, waiting="0+0x63 1+0x9"), None),
    "a relay without its upstream": (of("relay-1", waiting="1+0x90"), "Waiting"),
    "leases expire": (of("aggregator", expired_members_total="0+1x90"), "LeasesExpiring"),
    "leases expire at a relay": (of("relay-1", expired_members_total="0+1x90"), "LeasesExpiring"),
    "two leases expire": (of("aggregator", expired_members_total="0+0x62 2+0x9"), None),
    "six leases expire": (of("aggregator", expired_members_total="0+0x62 6+0x9"), "LeasesExpiring"),
    "six relays are stopped": (RELAYS_STOPPED | of("aggregator", expired_members_total="0+0x62 6+0x9"), None),
    "a bad file": (of("aggregator", last_reload_successful="0+0x90"), "ReloadFailed"),
    "a bad file, mended": (of("aggregator", last_reload_successful="0+0x60 1+0x30"), None),
    "little budget": (of("agent", agent_epsilon_remaining="0.2+0x90"), "BudgetNearlySpent"),
    "a budget renewed": (
        of("agent", agent_epsilon_remaining="0+0x60 3+0x30", agent_epsilon_spent="90+0x90"),
        None,
    ),
}


def promtool_test(folder, inputs, expected):
    test = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in inputs.items()],
        "promql_expr_test": [
            {
                "expr": query,
                "eval_time": "70m",
                "exp_samples": [{"labels": labels, "value": value} for labels, value in samples.items()],
            }
            for query, samples in expected.items()
        ],
    }
    order = [group["name"] for group in GROUPS]
    file = folder / "test.yaml"
    file.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "group_eval_order": order, "tests": [test]}))
    result = subprocess.run([need("promtool"), "test", "rules", file], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_alert_fires_for_its_cause_and_for_no_other(case, tmp_path):
    changes, alert = CASES[case]
    firing = {f'{{alertname="LdpAimd{alert}"}}': 1} if alert else {}
    promtool_test(tmp_path, HEALTHY | changes, {'count by (alertname) (ALERTS{alertstate="firing"})': firing})


def test_records_count_a_pool_once_however_many_relays_it_has(tmp_path):
    expected = {
        "pool:ldp_aimd_resources:count": 2,
        "pool:ldp_aimd_steps:rate5m": 10,
        "pool:ldp_aimd_broadcast_bits_per_step:ratio_rate5m": 2,
        "pool:ldp_aimd_sent_bytes_per_bound:ratio_rate5m": 1,
        "pool:ldp_aimd_relays_gone:count15m": 6,
        'pool_resource:ldp_aimd_demand_per_capacity:ratio{resource="x"}': 1,
        'pool_resource:ldp_aimd_capacity_events_per_step:ratio_rate5m{resource="x"}': 0.25,
    }
    queries = {f"sum({name})": {"{}": value} for name, value in expected.items()}
    promtool_test(tmp_path, HEALTHY | RELAYS_STOPPED, queries)


def test_every_alert_has_a_case_and_says_what_to_do():
    assert {rule["alert"] for rule in ALERTS} == {f"LdpAimd{alert}" for _, alert in CASES.values() if alert}
    assert all(rule["annotations"]["action"] and rule["labels"]["severity"] for rule in ALERTS)
    for rule in ALERTS:
        page, anchor = rule["annotations"]["runbook_url"].split("#")
        assert re.search(rf'`{rule["alert"]}` .*<a id="{anchor}">', (ROOT / page).read_text())


@pytest.mark.slow
def test_the_chart_holds_todays_rules_and_dashboard():
    for path, text in generate.files().items():
        assert path.read_text() == text, "run `make monitoring`"
    [rule] = Manifests("teams").of("PrometheusRule")
    charts, ours = (
        [each for group in groups for each in group["rules"]] for groups in (rule["spec"]["groups"], GROUPS)
    )
    assert [a["alert"] for a, b in zip(charts, ours, strict=True) if a != b] == ["LdpAimdAggregatorDown"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("up", "fires"), [("1+0x90", False), ("1+0x60 0+0x30", True), ("1+0x60 stale", True)]
)
def test_a_release_watches_its_own_aggregators_whatever_others_do(up, fires, tmp_path):
    [groups] = [each["spec"]["groups"] for each in Manifests("teams").of("PrometheusRule")]
    [down] = [each["expr"] for each in groups[1]["rules"] if each["alert"] == "LdpAimdAggregatorDown"]
    target = 'up{job="ldp-aimd-aggregator", namespace="ldp-aimd", release="%s"}'
    inputs = {target % "ldp-aimd": up, target % "second": "1+0x90"}
    promtool_test(tmp_path, inputs, {f"count({down})": {"{}": 1} if fires else {}})
