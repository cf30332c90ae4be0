"""A real Prometheus, set up from monitoring/, scrapes an aggregator, two relays and their private agents."""

import json
import re
import shutil
import subprocess
import threading
import time
from bisect import bisect_left
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from ldp_aimd import AgentClient, Fleet, RefusedError
from ldp_aimd_core.protocol.call_stats import WAIT_BUCKETS
from tests.deploy.manifests import ROOT
from tests.support.programs import need
from tests.support.services import Service, free_address, get, pool_file, until
from tests.support.stores import Etcd
from tests.support.traffic import Traffic

pytestmark = pytest.mark.slow

BOARD = json.loads((ROOT / "k8s/chart/files/dashboard.json").read_text())
PANELS = {panel["title"]: panel["targets"] for panel in BOARD["panels"] if panel["type"] != "row"}
GROUPS = yaml.safe_load((ROOT / "monitoring/rules.yaml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
ROOT_JOB = 'job="ldp-aimd-aggregator", pool="p"'
M = 2
# Asking Prometheus without a pause would starve this process's own callers and fleets.
PATIENCE, PAUSE = 180, 0.2
MORE = 'resources.y.capacity = 10\n[pools.q]\nkind = "quota"\nresources.x = { capacity = 20, burst = 20 }\n'
TEAMS = """
[pools.t]
kind = "quota"
resources.tokens = { capacity = 120000, per = "1m", burst = 2000 }
resources.calls = { capacity = 64, in_flight = true }
resources.usd = { capacity = 1000, resets = "month" }
teams = { a = { weight = 3, max = { usd = 500 } }, b = {} }
"""
AGENT = """
name = "{name}"
pool = "p"
cost = "(80 - x)^2 + (9 - y)^2"
privacy = {{ epsilon = 3, delta = 1e-5, sensitivity = 1, ledger = "{name}.ledger" }}
"""


class Site(ExitStack):
    def start(self, folder):
        self.file = pool_file(folder, lease="12s", step_interval="50ms", extra=MORE)
        relayed = Path(shutil.copy(self.file, folder / "relayed.toml"))
        self.file.write_text(relayed.read_text() + TEAMS)
        store = self.enter_context(Etcd(folder))
        election = store.via(store.address)[0] + "?lease=30s"
        self.root = self.enter_context(Service("serve", self.file, "--fresh", "--election", election))
        until(lambda: self.root.metrics()("ldp_aimd_leader"))
        self.relays, self.agents = [], []
        for name in "ab":
            relay = self.enter_context(Service("serve", relayed, "--upstream", self.root.address))
            (file := folder / f"{name}.toml").write_text(AGENT.format(name=name))
            self.agents.append(self.enter_context(Service("agent", file, "--aggregator", relay.address)))
            self.relays.append(relay)
        until(lambda: all(each.metrics()("ldp_aimd_agent_epsilon_spent") for each in self.agents))
        self._start_calls(folder)
        self.traffic = self.enter_context(Traffic())
        for team in "ab":  # together they want far more than the pool's 2,000 tokens a second
            reserved, used = {"tokens": 150, "calls": 1, "usd": 0.05}, {"tokens": 100, "usd": 0.02}
            self.traffic.replica(
                self.root.address, team, reserved, used=used, callers=20, seconds=0.4, pool="t"
            )
        self._start_prometheus(folder)

    def _start_calls(self, folder):
        """Some are served at once, some after a wait, and some are refused. So is one member."""
        (file := folder / "c.toml").write_text('name = "c"\npool = "q"\nweight = 1\nprivacy = "none"')
        self.agents.append(
            team := self.enter_context(Service("agent", file, "--aggregator", self.root.address))
        )
        with pytest.raises(RefusedError):
            Fleet(self.root.address, pool="absent", name="f").start()
        client, stop = self.enter_context(AgentClient(team.address)), threading.Event()

        def call():
            while not stop.wait(0.3):
                with suppress(TimeoutError):
                    client.acquire({"x": 9}, timeout=5).settle({"x": 8})
                client.try_acquire({"x": 1000})

        (thread := threading.Thread(target=call)).start()
        self.callback(thread.join)
        self.callback(stop.set)

    def _start_prometheus(self, folder):
        config = yaml.safe_load((ROOT / "monitoring/prometheus.yaml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ROOT / "monitoring" / name) for name in config["rule_files"]]
        targets = {"aggregator": [self.root], "relay": self.relays, "agent": self.agents}
        for job in config["scrape_configs"]:
            services = targets[job["job_name"].removeprefix("ldp-aimd-")]
            job["static_configs"] = [{"targets": [each.http for each in services]}]
        (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
        self._address = free_address()
        flags = ["--config.file=prometheus.yaml", "--storage.tsdb.path=tsdb"]
        command = [need("prometheus"), *flags, f"--web.listen-address={self._address}"]
        log = self.enter_context((folder / "prometheus.log").open("w"))
        self.callback(self.enter_context(subprocess.Popen(command, cwd=folder, stderr=log)).kill)
        until(lambda: get(f"http://{self._address}/-/ready")[0] == 200)

    def api(self, path, **parameters):
        status, body = get(f"http://{self._address}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, (parameters, body)
        return json.loads(body)["data"]

    def values(self, query, pool="p"):
        """Finite ones only: NaN draws nothing."""
        found = self.api("query", query=filled(query, pool))["result"]
        return [float(each["value"][1]) for each in found if each["value"][1][-1].isdigit()]

    def shows(self, title, *expected):
        def lines():
            # In a range that is longer than the test, a job's first scrapes would count for good.
            return [sorted(self.values(target["expr"].replace("[5m]", "[8s]"))) for target in PANELS[title]]

        # Each job is scraped at its own moment, so ratios across jobs are not exact.
        wanted = [pytest.approx(each, rel=0.05) for each in expected]
        until(lambda: lines() == wanted, PATIENCE, title, PAUSE)

    def alerts(self):
        """Pending ones too.

        The agents are free to spend their budgets, and `_start_calls` has its effects. The bound's alert
        compares the rates of different jobs, which agree only once all are older than its range.
        """
        found = {each["labels"]["alertname"] for each in self.api("alerts")["alerts"]}
        return found - {
            "LdpAimdBoundBroken",
            "LdpAimdBudgetNearlySpent",
            "LdpAimdMembersRefused",
            "LdpAimdCallsRefused",
            "LdpAimdCallsWaitWhileQuotaIsUnused",
        }


def filled(query, pool="p"):
    for variable, value in (
        ("$namespace", ".*"),
        ("$release", ".*"),
        ("$pool", pool),
        ("$__rate_interval", "8s"),
    ):
        query = query.replace(variable, value)
    return query


def every_query_returns_data(site):
    queries = [target["expr"] for targets in PANELS.values() for target in targets]
    queries += [query for rule in RULES if "record" in rule for query in (rule["expr"], rule["record"])]
    # A healthy pool gives an alert nothing to return, so ask for each series that it watches.
    selector = r"\b(?:[\w:]*ldp_aimd_[\w:]+|up)(?:\{.*?\})?"
    queries += [query for rule in RULES if "alert" in rule for query in re.findall(selector, rule["expr"])]
    for query in queries:
        until(lambda query=query: any(site.values(query, pool) for pool in "pqt"), PATIENCE, query, PAUSE)
    assert {rule["health"] for group in site.api("rules")["groups"] for rule in group["rules"]} == {"ok"}
    [chooser] = [each["query"] for each in BOARD["templating"]["list"] if each["name"] == "pool"]
    series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", filled(chooser)).groups()
    assert site.api(f"label/{label}/values", **{"match[]": series}) == ["p", "q", "t"]


def the_panels_of_a_saturated_pool_agree_with_its_callers(site):
    """The callers' record covers the same 8 s as the queries, give or take a scrape."""

    def truth():
        served = [call for call in list(site.traffic.served) if call[0] > time.monotonic() - 8]
        tokens = [sum(100 for call in served if call[1] == team) / 8 for team in "ab"]
        spent = [site.traffic.used("usd")[team] for team in "ab"]
        held = [site.traffic.in_flight[team] for team in "ab"]
        return {
            "Use by team": [[*tokens, *(rate * 0.0002 for rate in tokens)]],
            "Use against quota": [[sum(tokens)], [2000]],
            "Demand against capacity": [[sum(tokens) / 2000, sum(held) / 64]],
            "In flight": [held, [sum(held)], [64]],
            "Waiting calls by team": [[20 - each for each in held]],
            "The bill this period": [spent],
            "Left this period": [[1 - sum(spent) / 1000], [1 - spent[0] / 500]],
            "Members": [[2]],
        }

    def lines(title):
        return [sorted(site.values(target["expr"], "t")) for target in PANELS[title]]

    until(lambda: sum(truth()["Use against quota"][0]) > 1900, what="the pool is saturated")
    for title in truth():

        def agrees(title=title):
            calls = 1.01 * (title in ("In flight", "Waiting calls by team"))  # which change between scrapes
            return lines(title) == [
                pytest.approx(sorted(each), rel=0.1, abs=calls) for each in truth()[title]
            ]

        until(agrees, PATIENCE, title, PAUSE)

    def waits_agree():
        """A quantile from a histogram is somewhere in the bucket of the true one."""
        recent = [call for call in list(site.traffic.served) if call[0] > time.monotonic() - 8]
        longest = sorted(max(call[3] for call in recent if call[1] == team) for team in "ab")
        drawn = lines("Waits by team")[0]
        return [bisect_left(WAIT_BUCKETS, each) for each in drawn] == [
            bisect_left(WAIT_BUCKETS, each) for each in longest
        ]

    until(waits_agree, PATIENCE, pause=PAUSE)
    assert lines("Step time")[:2] == [[], []]  # a pool with teams makes no steps


def the_manual_lists_exactly_what_there_is(site):
    manual = (ROOT / "docs/monitoring.md").read_text()
    names = {rule["alert"] for rule in RULES if "alert" in rule}
    for service in site.root, site.agents[0]:
        names |= set(re.findall(r"^# TYPE (ldp_aimd_\w+)", service.get("/metrics")[1], re.MULTILINE))
    # Only a proxy exports the proxy's, and the client library adds those that end in _created.
    names = {
        name for name in names if not name.startswith("ldp_aimd_proxy_") and not name.endswith("_created")
    }
    assert set(re.findall(r"^\| `(ldp_aimd_(?!proxy_)\w+|Ldp\w+)` \|", manual, re.MULTILINE)) == names


def promtool_remarks_only_on_bits(site):
    for service, accepted in (site.root, {"broadcast", "delivered"}), (site.agents[0], {"agent_received"}):
        command = [need("promtool"), "check", "metrics"]
        result = subprocess.run(command, input=service.get("/metrics")[1], capture_output=True, text=True)
        remarks = {f'ldp_aimd_{name}_bits_total use base unit "bytes" instead of "bits"' for name in accepted}
        assert set(result.stderr.splitlines()) - {""} == remarks


def only_delivered_bits_and_reports_grow_with_members(site):
    site.shows("Broadcast bits a step against agents", [M], [2])
    with ExitStack() as stack:
        for name in "fgh":
            fleet = stack.enter_context(Fleet(site.root.address, pool="p", name=name))
            for number in range(100):
                fleet.add(f"{name}{number}", cost="(1 - x)^2", privacy="none")
        site.shows("Broadcast bits a step against agents", [M], [302])
        # The relays have two members between them; the aggregator has the relays and three fleets.
        site.shows("Members", [2, 5])
        site.shows("Delivered bits a step", [2 * M, 5 * M])
        site.shows("Reports a step", [2, 5])


def every_scrape_has_m_bits_a_step(site):
    def history(metric):
        [series] = site.api("query", query=f"ldp_aimd_{metric}{{{ROOT_JOB}}}[1h]")["result"]
        return {at: float(value) for at, value in series["values"]}

    until(lambda: len(set(history("steps_total").values())) >= 10, pause=PAUSE)
    steps, bits = history("steps_total"), history("broadcast_bits_total")
    assert all(bits[at] == M * count for at, count in steps.items())
    site.shows("The wire against the bound", [1], [1], [1])
    print(f"{len(steps)} scrapes, K = {max(steps.values()):g}, bits = {bits[max(steps)]:g}")


def a_relay_may_go_without_an_alert_and_a_bad_file_raises_one(site):
    site.relays[0].terminate()
    until(lambda: site.values("pool:ldp_aimd_expired_members:increase10m > 0"), pause=PAUSE)
    until(lambda: site.values('pool:ldp_aimd_relays_gone:count15m{pool="p"}') == [1], pause=PAUSE)
    until(lambda: not site.alerts(), PATIENCE, pause=PAUSE)
    site.file.write_text("not a pools file")
    until(lambda: site.alerts() == {"LdpAimdReloadFailed"}, PATIENCE, pause=PAUSE)


def test_prometheus_answers_every_query_and_confirms_the_bound(tmp_path):
    """One test, since its parts share six processes."""
    need("prometheus")
    with Site() as site:
        site.start(tmp_path)
        every_query_returns_data(site)
        the_manual_lists_exactly_what_there_is(site)
        the_panels_of_a_saturated_pool_agree_with_its_callers(site)
        promtool_remarks_only_on_bits(site)
        only_delivered_bits_and_reports_grow_with_members(site)
        every_scrape_has_m_bits_a_step(site)
        a_relay_may_go_without_an_alert_and_a_bad_file_raises_one(site)
