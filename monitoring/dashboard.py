"""The Grafana dashboard."""

from grafana_foundation_sdk.builders import common, dashboard, prometheus, timeseries
from grafana_foundation_sdk.models.common import LegendDisplayMode, LegendPlacement, TooltipDisplayMode
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DataSourceRef,
    DynamicConfigValue,
    VariableRefresh,
)

_SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
_RELEASE = 'namespace=~"$namespace", release=~"$release"'
_ALL = f'{_RELEASE}, pool="$pool"'
# A relay exports the same metrics as the aggregator, so whatever describes the whole pool leaves relays out.
_ROOT = f'{_ALL}, job!="ldp-aimd-relay"'

_Query = tuple[str, str]  # a legend and its expression
_RIGHT = DynamicConfigValue("custom.axisPlacement", "right")
_DASHED = DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
_THICK = DynamicConfigValue("custom.lineWidth", 3)


def _now(metric: str, by: str = "pool", where: str = _ROOT) -> str:
    return f"sum by ({by}) (ldp_aimd_{metric}{{{where}}})"


def _rate(metric: str, by: str = "pool", where: str = _ROOT) -> str:
    return f"sum by ({by}) (rate(ldp_aimd_{metric}{{{where}}}[$__rate_interval]))"


_USED = f"({_rate('paid_total', 'resource')} - {_rate('returned_total', 'resource')})"


def _per_step(rate: str) -> str:
    return f"{rate} / on (pool) group_left () ({_rate('steps_total')} > 0)"


def _panel(title: str, description: str, unit: str, *queries: _Query) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True)
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(_SOURCE)
        .unit(unit)
        .axis_soft_min(0)
        .legend(legend.display_mode(LegendDisplayMode.LIST).placement(LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(TooltipDisplayMode.MULTI))
        .span(8)
        .height(8)
    )
    for name, (label, expression) in zip("ABCD", queries, strict=False):
        panel.with_target(prometheus.Dataquery().ref_id(name).expr(expression).legend_format(label).range())
    return panel


def _communication() -> list[timeseries.Panel]:
    resources = f"count without (resource) (ldp_aimd_capacity{{{_ROOT}}})"
    sent = _rate("message_bytes_total", where=f'{_ALL}, direction="sent", kind="answer"')
    received, needed = (_rate(f"agent_{name}answer_bytes_total", "agent", _ALL) for name in ("", "allowed_"))
    heard = f"max(rate(ldp_aimd_agent_received_bits_total{{{_ALL}}}[5m]))"
    bound = f"sum(rate(ldp_aimd_steps_total{{{_ROOT}}}[5m]) * {resources})"
    return [
        _panel(
            "The wire against the bound",
            "The bytes of answers over those that m bits a step need, as sent and as the worst agent got "
            "them, and the most bits that an agent got over m x K. Each should stay at 100%.",
            "percentunit",
            ("bytes sent", f"{sent} / ({_rate('allowed_answer_bytes_total', where=_ALL)} > 0)"),
            ("bytes received", f"max({received} / ({needed} > 0))"),
            ("bits received", f"{heard} / ({bound} > 0)"),
        ),
        _panel(
            "Broadcast bits",
            "Each broadcast counts once, however many members hear it. That is the paper's m x K.",
            "short",
            ("broadcast bits", _now("broadcast_bits_total")),
        ),
        _panel(
            "Broadcast bits a step against agents",
            "The bits stay at m, the number of resources, while agents come and go.",
            "short",
            ("broadcast bits a step", _per_step(_rate("broadcast_bits_total"))),
            ("agents (right)", _now("agents")),
        ).override_by_query("B", [_RIGHT]),
        _panel(
            "Delivered bits a step",
            "The same bits, counted on every stream: m for each member. Each job is one hop.",
            "short",
            ("by {{job}}", _per_step(_rate("delivered_bits_total", "pool, job", _ALL))),
        ),
        _panel(
            "Reports a step",
            "The way up, which the bound does not cover: m numbers from each member. Each job is one hop.",
            "short",
            ("to {{job}}", _per_step(_rate("reports_total", "pool, job", _ALL))),
        ),
        _panel(
            "Real bytes",
            "Serialized messages of every kind, without gRPC, TLS or TCP framing. Each job is one hop.",
            "Bps",
            ("{{direction}} by {{job}}", _rate("message_bytes_total", "job, direction", _ALL)),
        ),
        _panel(
            "Capacity events a step",
            "The part of the broadcast bits that are 1.",
            "percentunit",
            ("{{resource}}", _per_step(_rate("capacity_events_total", "pool, resource"))),
        ),
    ]


def _pool() -> list[timeseries.Panel]:
    steps = _rate("step_seconds_bucket", "le")
    # A quota pool's demands are only weights, so what it grants is compared with its rate instead.
    capacity, quotas = _now("capacity", "resource"), _now("paid_total", "resource")
    demand = f"{_now('demand', 'resource')} / {capacity} unless {quotas}"
    rates = f"{_USED} / {_now('quota_rate', 'resource')}"
    slots = f"{_now('in_flight', 'resource')} / {capacity}"
    return [
        _panel(
            "Demand against capacity",
            "In a supply or load, demand crosses 100% at every capacity event, and grants never do. For a "
            "quota this is the fraction of its rate, or of its slots, that is in use.",
            "percentunit",
            ("{{resource}}", f"({demand}) or ({rates}) or ({slots})"),
        ),
        _panel(
            "Price",
            "What the last unit of each resource is worth to the agents. The paper's rule has none.",
            "short",
            ("{{resource}}", _now("price", "resource")),
        ),
        _panel(
            "Averages",
            "The mean of each agent's demands at capacity events, for the 20 largest of each resource. Under "
            "the paper's rule these are what near the optimum. Only agents that are scraped show.",
            "short",
            (
                "{{agent}}: {{resource}}",
                f"topk by (resource) (20, {_now('agent_average', 'agent, resource', _ALL)})",
            ),
        ),
        _panel(
            "Step time",
            "From one step to the next. Well above the interval, a member or the aggregator is slow.",
            "s",
            ("median", f"histogram_quantile(0.5, {steps})"),
            ("99th percentile", f"histogram_quantile(0.99, {steps})"),
            ("step_interval", _now("step_interval_seconds")),
        ).override_by_query("C", [_DASHED]),
        _panel(
            "Members",
            "Agents, fleets and relays that hold a lease. A relay is one member of the aggregator.",
            "short",
            ("at {{job}}", _now("members", "job", _ALL)),
        ),
        _panel(
            "Late members",
            "They missed a deadline or lost their stream, and are counted at their last demand.",
            "short",
            ("at {{job}}", _now("late_members", "job", _ALL)),
        ),
        _panel(
            "Expired members",
            "Leases that ended without a leave in the last 10 minutes. A relay that is stopped is one.",
            "short",
            ("at {{job}}", f"sum by (job) (increase(ldp_aimd_expired_members_total{{{_ALL}}}[10m]))"),
        ),
    ]


def _calls() -> list[timeseries.Panel]:
    def of_agents(metric: str, by: str = "agent", where: str = "") -> str:
        return _rate(f"agent_{metric}", by, _ALL + where)

    by_agent = (
        f"{of_agents('taken_total', 'agent, resource')} - {of_agents('refunded_total', 'agent, resource')}"
    )
    refused = of_agents("calls_total", where=', outcome="refused"')
    return [
        _panel(
            "Use against quota",
            "What a quota pool grants a second, beside the rate in force, which falls after a vendor's 429.",
            "short",
            ("{{resource}} used", f"{_USED} and {_now('quota_rate', 'resource')}"),
            ("{{resource}} quota", _now("quota_rate", "resource")),
        ).override_by_query("B", [_DASHED]),
        _panel(
            "Use by agent",
            "What the calls of the 20 busiest agents take a second. Only agents that are scraped show.",
            "short",
            ("{{agent}}: {{resource}}", f"topk by (resource) (20, {by_agent})"),
        ),
        _panel(
            "Grants",
            "The 20 largest grants of each resource. In a quota pool, what a team or the pool has at hand.",
            "short",
            (
                "{{agent}}: {{resource}}",
                f"topk by (resource) (20, {_now('agent_grant', 'agent, resource', _ALL)})",
            ),
        ),
        _panel(
            "Waits",
            "The 99th percentile wait of served calls. In shadow it is what they would have waited.",
            "s",
            (
                "{{agent}}",
                f"topk(20, histogram_quantile(0.99, {of_agents('wait_seconds_bucket', 'agent, le')}))",
            ),
        ),
        _panel(
            "Waiting calls",
            "Calls that wait at the moment of the scrape.",
            "short",
            ("{{agent}}", f"topk(20, {_now('agent_waiting_calls', 'agent', _ALL)})"),
        ),
        _panel(
            "Refusals",
            "Calls a second that timed out, were cancelled or were refused, and the pool's back-offs.",
            "short",
            ("{{agent}}", f"topk(20, {refused})"),
            ("back-offs after a 429", _rate("throttles_total")),
        ),
    ]


def _teams() -> list[timeseries.Panel]:
    by, legend = "team, resource", "{{team}}: {{resource}}"
    used = f"{_rate('team_used_total', by)} unless on (resource) {_now('in_flight', 'resource')}"
    waits = f"histogram_quantile(0.99, {_rate('team_wait_seconds_bucket', 'team, le')}) >= 0"
    limit = f"{_now('limit_left', 'resource')} / {_now('capacity', 'resource')}"
    caps = f"1 - {_now('team_spent', by)} / {_now('team_cap', by)}"
    return [
        _panel(
            "Use by team",
            "What the calls of the 20 busiest teams use a second, as their members report it.",
            "short",
            (legend, f"topk by (resource) (20, {used})"),
        ),
        _panel(
            "Waits by team",
            "The 99th percentile wait of served calls, for the 20 teams that wait longest.",
            "s",
            ("{{team}}", f"topk(20, {waits})"),
        ),
        _panel(
            "Waiting calls by team",
            "Calls that were waiting when their members last reported.",
            "short",
            ("{{team}}", f"topk(20, {_now('team_waiting_calls', 'team')})"),
        ),
        _panel(
            "In flight",
            "The slots that the 20 busiest teams hold, beside the pool's total and its capacity.",
            "short",
            (legend, f"topk by (resource) (20, {_now('team_in_flight', by)})"),
            ("all: {{resource}}", _now("in_flight", "resource")),
            ("capacity: {{resource}}", f"{_now('capacity', 'resource')} and {_now('in_flight', 'resource')}"),
        ).override_by_query("C", [_DASHED]),
        _panel(
            "The bill this period",
            "What the 20 teams that spend most have spent of each limit since it was last reset. "
            "`ldp-aimd usage` has every line, by model too.",
            "short",
            (legend, f"topk by (resource) (20, {_now('team_spent', by)})"),
        ),
        _panel(
            "Left this period",
            "The fraction that is left of each limit that resets, and of the 20 most depleted caps on them.",
            "percentunit",
            ("pool: {{resource}}", limit),
            (legend, f"bottomk(20, {caps})"),
        ).override_by_query("A", [_THICK]),
    ]


def _aggregators() -> list[timeseries.Panel]:
    return [
        _panel(
            "Leader",
            "The aggregator that leads is at 1. Each release must have exactly one.",
            "short",
            ("{{release}} {{instance}}", _now("leader", "release, instance", _RELEASE)),
        ).no_value("Only aggregators with an election have a leader."),
        _panel(
            "Store",
            "1 while the store can be used. At 0, limits that reset soon stop granting.",
            "short",
            ("{{release}}", f"min by (release) (ldp_aimd_store_ok{{{_RELEASE}}})"),
        ),
        _panel(
            "Writes to the store",
            "They keep the spending ahead of the grants. An idle pool writes nothing.",
            "wps",
            ("{{release}}", _rate("store_writes_total", "release", _RELEASE)),
        ),
    ]


def _privacy() -> list[timeseries.Panel]:
    def of_agents(pick: str, metric: str) -> str:
        return f"{pick} by (agent) (ldp_aimd_agent_{metric}{{{_ALL}}})"

    left = f"{of_agents('min', 'epsilon_remaining')} / {of_agents('min', 'epsilon_budget')}"
    return [
        _panel(
            "Epsilon spent",
            "The total over all time, for the 20 agents that have spent most. In event scope it grows "
            "without end. Only agents that are scraped show.",
            "short",
            ("{{agent}}", f"topk(20, {of_agents('max', 'epsilon_spent')})"),
        ).span(12),
        _panel(
            "Budget left",
            "The part of this period's epsilon that is left, for the 20 agents with the least.",
            "percentunit",
            ("{{agent}}", f"bottomk(20, {left})"),
        )
        .no_value("Only a lifetime sensitivity or range is spent gradually. A factor is spent at once.")
        .span(12),
    ]


def _variable(name: str, series: str) -> dashboard.QueryVariable:
    variable = dashboard.QueryVariable(name).datasource(_SOURCE).query(f"label_values({series}, {name})")
    return variable.refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)


def build() -> dashboard.Dashboard:
    board = (
        dashboard.Dashboard("ldp-aimd")
        .uid("ldp-aimd")
        .tags(["ldp-aimd"])
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
        # Outside Kubernetes there are no such labels, which only ".*" matches.
        .with_variable(_variable("namespace", "ldp_aimd_steps_total").include_all(True).all_value(".*"))
        .with_variable(_variable("release", "ldp_aimd_steps_total").include_all(True).all_value(".*"))
        .with_variable(_variable("pool", f"ldp_aimd_steps_total{{{_RELEASE}}}"))
    )
    for title, panels in (
        ("Teams and limits", _teams()),
        ("Calls", _calls()),
        ("Aggregators", _aggregators()),
        ("Pool", _pool()),
        ("Communication", _communication()),
        ("Privacy", _privacy()),
    ):
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    return board
