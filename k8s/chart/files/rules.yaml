# Written by `make monitoring` from monitoring/rules.yaml. Edit that file.
# A relay exports the same metrics as the aggregator, so whatever describes a whole pool leaves relays out.
# The label `release` tells several sets of aggregators in a namespace apart. It may be missing, as may `namespace`.
groups:
  - name: ldp-aimd.records
    rules:
      - record: pool:ldp_aimd_resources:count
        expr: count by (namespace, release, pool) (ldp_aimd_capacity{job!="ldp-aimd-relay"})
      - record: pool:ldp_aimd_steps:rate5m
        expr: sum by (namespace, release, pool) (rate(ldp_aimd_steps_total{job!="ldp-aimd-relay"}[5m]))
      - record: pool:ldp_aimd_broadcast_bits_per_step:ratio_rate5m
        expr: |
          sum by (namespace, release, pool) (rate(ldp_aimd_broadcast_bits_total{job!="ldp-aimd-relay"}[5m]))
            / (pool:ldp_aimd_steps:rate5m > 0)
      # The bytes of answers, over those that their bits need. Each end counts both, so they are of one scrape.
      - record: pool:ldp_aimd_sent_bytes_per_bound:ratio_rate5m
        expr: |
          max by (namespace, release, pool) (
            sum without (direction, kind) (rate(ldp_aimd_message_bytes_total{direction="sent", kind="answer"}[5m]))
              / (rate(ldp_aimd_allowed_answer_bytes_total[5m]) > 0)
          )
      - record: pool:ldp_aimd_received_bytes_per_bound:ratio_rate5m
        expr: |
          max by (namespace, release, pool) (
            rate(ldp_aimd_agent_answer_bytes_total[5m]) / (rate(ldp_aimd_agent_allowed_answer_bytes_total[5m]) > 0)
          )
      # An agent cannot tell extra bits from steps that it missed, so its bits are held against the aggregator's
      # steps. The two are scraped at different times, which may put one step more into the agent's range.
      - record: pool:ldp_aimd_received_bits_per_bound:ratio_rate5m
        expr: |
          max by (pool) (rate(ldp_aimd_agent_received_bits_total[5m]))
            / max by (pool) (pool:ldp_aimd_resources:count * (pool:ldp_aimd_steps:rate5m + 1.5 / 300))
      # A quota pool's demands are only weights, and say nothing of its use.
      - record: pool_resource:ldp_aimd_demand_per_capacity:ratio
        expr: |
          max by (namespace, release, pool, resource) (
            ldp_aimd_demand{job!="ldp-aimd-relay"} / ldp_aimd_capacity unless ldp_aimd_paid_total
          )
      - record: pool_resource:ldp_aimd_capacity_events_per_step:ratio_rate5m
        expr: |
          sum by (namespace, release, pool, resource) (rate(ldp_aimd_capacity_events_total{job!="ldp-aimd-relay"}[5m]))
            / on (namespace, release, pool) group_left () (pool:ldp_aimd_steps:rate5m > 0)
      - record: pool_resource:ldp_aimd_used_per_quota:ratio_rate5m
        expr: |
          max by (namespace, release, pool, resource) (
            (rate(ldp_aimd_paid_total[5m]) - rate(ldp_aimd_returned_total[5m])) / avg_over_time(ldp_aimd_quota_rate[5m])
              or avg_over_time(ldp_aimd_in_flight[5m]) / ldp_aimd_capacity
          )
      # These drop the instance, so that their history goes on when another aggregator leads.
      - record: pool_resource:ldp_aimd_limit_left:min
        expr: min by (namespace, release, pool, resource) (ldp_aimd_limit_left)
      - record: pool_resource_team:ldp_aimd_cap_left:min
        expr: min by (namespace, release, pool, resource, team) (ldp_aimd_team_cap - ldp_aimd_team_spent)
      - record: pool_resource:ldp_aimd_limit_seconds_to_reset:min
        expr: min by (namespace, release, pool, resource) (ldp_aimd_limit_reset_timestamp_seconds - time())
      - record: pool_team:ldp_aimd_team_members:max
        expr: max by (namespace, release, pool, team) (ldp_aimd_team_members)
      - record: pool:ldp_aimd_expired_members:increase10m
        expr: sum by (namespace, release, pool) (increase(ldp_aimd_expired_members_total[10m]))
      # A relay that is stopped leaves its lease to expire, by design. Hence the relays that have gone.
      - record: pool:ldp_aimd_relays_gone:count15m
        expr: |
          count by (namespace, release, pool) (
            present_over_time(ldp_aimd_steps_total{job="ldp-aimd-relay"}[15m]) unless ldp_aimd_steps_total
          )
            or 0 * pool:ldp_aimd_resources:count
      - record: agent:ldp_aimd_agent_epsilon_remaining_per_budget:ratio
        expr: min by (namespace, release, pool, agent) (ldp_aimd_agent_epsilon_remaining / ldp_aimd_agent_epsilon_budget)

  - name: ldp-aimd.alerts
    rules:
      # A restart, a gap in the scrapes or an agent that catches up upsets a range for 5 minutes at most.
      - alert: LdpAimdBoundBroken
        expr: |
          max by (pool) (
            pool:ldp_aimd_sent_bytes_per_bound:ratio_rate5m > 1.01
              or pool:ldp_aimd_received_bytes_per_bound:ratio_rate5m > 1.01
              or pool:ldp_aimd_received_bits_per_bound:ratio_rate5m > 1.03
          )
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} sends more than one bit for each resource and step needs.
          action: No setting can cause this. Go back to the last version that kept the bound, and report the bug.
          runbook_url: docs/monitoring.md#ldpaimdboundbroken
      - alert: LdpAimdAggregatorDown
        # The chart replaces this with a rule for each release, which also fires if the targets vanish.
        expr: max by (namespace, release) (up{job="ldp-aimd-aggregator"}) == 0 or absent(up{job="ldp-aimd-aggregator"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No aggregator can be scraped. If it is down, grants end after one lease.
          action: Read its log. If its node is lost, make sure that the node is off, then delete the pod.
          runbook_url: docs/monitoring.md#ldpaimdaggregatordown
      - alert: LdpAimdNoLeader
        expr: sum by (namespace, release) (ldp_aimd_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No aggregator leads, so members have only their reserves.
          action: The logs say why the election's store cannot be reached. Check it, the Role and the NetworkPolicy.
          runbook_url: docs/monitoring.md#ldpaimdnoleader
      - alert: LdpAimdTwoLeaders
        expr: sum by (namespace, release) (ldp_aimd_leader) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Several aggregators lead, and each hands out the whole capacity.
          action: Give all of them the same --election. If they have it, stop all but one and check their clocks.
          runbook_url: docs/monitoring.md#ldpaimdtwoleaders
      # This does not rest on ldp_aimd_leader, which an aggregator without an election does not export.
      - alert: LdpAimdPoolServedTwice
        expr: max by (namespace, release, pool) (count by (namespace, release, pool, resource) (ldp_aimd_capacity{job!="ldp-aimd-relay"})) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Several aggregators serve pool {{ $labels.pool }}, and each hands out its whole capacity.
          action: Give all of them the same --election, or stop all but one. Scrape relays as the job ldp-aimd-relay.
          runbook_url: docs/monitoring.md#ldpaimdpoolservedtwice
      - alert: LdpAimdStoreFailing
        expr: ldp_aimd_store_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its store, so pools with a limit that resets stop granting."
          action: Its log and its status page give the cause, such as a full disk or a missing permission.
          runbook_url: docs/monitoring.md#ldpaimdstorefailing
      - alert: LdpAimdMemberMissing
        expr: max by (namespace, release, pool) (ldp_aimd_missing_members) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A controller of pool {{ $labels.pool }} is missing, and nobody can lower what its devices draw.
          action: The log names it. Start it again, or switch its devices off and run ldp-aimd evict.
          runbook_url: docs/monitoring.md#ldpaimdmembermissing
      # Under a quarter is left, and at the last hour's pace it is gone before the reset; or under 2% is left.
      - alert: LdpAimdLimitRunningOut
        expr: |
          pool_resource:ldp_aimd_limit_left:min < 0.25 * max by (namespace, release, pool, resource) (ldp_aimd_capacity)
            and pool_resource:ldp_aimd_limit_left:min
              + deriv(pool_resource:ldp_aimd_limit_left:min[1h]) * pool_resource:ldp_aimd_limit_seconds_to_reset:min <= 0
            or pool_resource:ldp_aimd_limit_left:min < 0.02 * max by (namespace, release, pool, resource) (ldp_aimd_capacity)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} has {{ $value | humanize }} {{ $labels.resource }} left, and will run out before the reset.
          action: The dashboard's Teams row shows who is spending. Raise the capacity or cap that team; a reload applies it.
          runbook_url: docs/monitoring.md#ldpaimdlimitrunningout
      - alert: LdpAimdTeamCapRunningOut
        expr: |
          pool_resource_team:ldp_aimd_cap_left:min < 0.25 * max by (namespace, release, pool, resource, team) (ldp_aimd_team_cap)
            and pool_resource_team:ldp_aimd_cap_left:min + deriv(pool_resource_team:ldp_aimd_cap_left:min[1h])
              * ignoring (team) group_left () pool_resource:ldp_aimd_limit_seconds_to_reset:min <= 0
            or pool_resource_team:ldp_aimd_cap_left:min < 0.02 * max by (namespace, release, pool, resource, team) (ldp_aimd_team_cap)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Team {{ $labels.team }} has {{ $value | humanize }} {{ $labels.resource }} left in pool {{ $labels.pool }}, and will run out before the reset.
          action: Tell the team, or raise its max in the pools file; a reload applies it.
          runbook_url: docs/monitoring.md#ldpaimdteamcaprunningout
      # The second half is for pools whose steps are minutes apart. A quota pool steps only while calls wait,
      # and never if it has teams.
      - alert: LdpAimdStepsStalled
        expr: |
          max by (namespace, release, pool) (
            ldp_aimd_agents{job!="ldp-aimd-relay"} > 0
              and ldp_aimd_waiting == 0
              and (
                changes(ldp_aimd_steps_total[2m]) == 0 and ldp_aimd_step_interval_seconds <= 30
                  or changes(ldp_aimd_steps_total[1h]) == 0 and ldp_aimd_step_interval_seconds <= 900
              )
              unless on (namespace, release, pool) ldp_aimd_paid_total
          )
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Pool {{ $labels.pool }} has agents but makes no steps.
          action: Look in the members' logs for refusals, and at the network between them and the aggregator.
          runbook_url: docs/monitoring.md#ldpaimdstepsstalled
      - alert: LdpAimdWaiting
        expr: ldp_aimd_waiting == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} has raised no grant at {{ $labels.instance }} for 10 minutes.
          action: See whether the aggregator keeps restarting, or a relay cannot reach it.
          runbook_url: docs/monitoring.md#ldpaimdwaiting
      # Three or more; the half allows for the extrapolation in increase().
      - alert: LdpAimdLeasesExpiring
        expr: pool:ldp_aimd_expired_members:increase10m - pool:ldp_aimd_relays_gone:count15m > 2.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Members of pool {{ $labels.pool }} go silent without leaving, and their shares idle for a lease.
          action: The log names them. Look for crashes, pauses and lost connections, or lengthen the lease.
          runbook_url: docs/monitoring.md#ldpaimdleasesexpiring
      - alert: LdpAimdMembersRefused
        expr: sum by (namespace, release, job) (increase(ldp_aimd_refused_streams_total{code!="UNAVAILABLE"}[10m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has kept turning members away for 20 minutes."
          action: Its log names them and the cause, such as an old token, an unknown pool or a name in use.
          runbook_url: docs/monitoring.md#ldpaimdmembersrefused
      # The aggregator counts a team's calls. An agent counts its own, also where there are no teams or no leader.
      - alert: LdpAimdCallsRefused
        expr: |
          sum by (namespace, release, pool, team) (rate(ldp_aimd_team_refused_calls_total[5m]))
            / sum by (namespace, release, pool, team) (
              rate(ldp_aimd_team_refused_calls_total[5m]) + rate(ldp_aimd_team_wait_seconds_count[5m])
            ) > 0.1
            or sum by (namespace, release, pool) (rate(ldp_aimd_agent_calls_total{outcome="refused"}[5m]) unless ignoring (outcome) ldp_aimd_agent_shadow == 1)
              / sum by (namespace, release, pool) (rate(ldp_aimd_agent_calls_total[5m])) > 0.1
              unless on (pool) rate(ldp_aimd_team_refused_calls_total[5m]) > 0
        for: 6m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls {{ with $labels.team }}of team {{ . }} {{ end }}in pool {{ $labels.pool }} are refused."
          action: The status page shows which limit is used up. Raise it, or the team's weight or max, or slow the callers.
          runbook_url: docs/monitoring.md#ldpaimdcallsrefused
      - alert: LdpAimdCallsWaitLong
        expr: |
          sum by (namespace, release, pool, team) (rate(ldp_aimd_team_wait_seconds_sum[5m]))
            / sum by (namespace, release, pool, team) (rate(ldp_aimd_team_wait_seconds_count[5m])) > 10
            or sum by (namespace, release, pool) (rate(ldp_aimd_agent_wait_seconds_sum[5m]) unless ldp_aimd_agent_shadow == 1)
              / sum by (namespace, release, pool) (rate(ldp_aimd_agent_wait_seconds_count[5m])) > 10
              unless on (pool) ldp_aimd_team_members
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Calls {{ with $labels.team }}of team {{ . }} {{ end }}in pool {{ $labels.pool }} wait {{ $value | humanizeDuration }} on average.
          action: The status page shows which limit they wait for. Raise it, or give the team a greater weight or a min.
          runbook_url: docs/monitoring.md#ldpaimdcallswaitlong
      - alert: LdpAimdTeamHasNoAgent
        expr: pool_team:ldp_aimd_team_members:max == 0 and max_over_time(pool_team:ldp_aimd_team_members:max[1d]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Team {{ $labels.team }} has lost all its agents in pool {{ $labels.pool }}, so its calls can't be granted.
          action: Read the logs of its agents or of the gateway. If the team only runs now and then, silence this for it.
          runbook_url: docs/monitoring.md#ldpaimdteamhasnoagent
      # A call waits in all its pools at once, so it is no fault if another of them is busy.
      - alert: LdpAimdCallsWaitWhileQuotaIsUnused
        expr: |
          sum by (namespace, release, pool, agent) (rate(ldp_aimd_agent_wait_seconds_sum[5m]) + ldp_aimd_agent_waiting_calls) > 1
            and on (pool) max by (pool) (pool_resource:ldp_aimd_used_per_quota:ratio_rate5m) < 0.5
            unless on (namespace, release, agent) (
              rate(ldp_aimd_agent_wait_seconds_sum[5m]) + ldp_aimd_agent_waiting_calls > 1
                and on (pool) pool_resource:ldp_aimd_used_per_quota:ratio_rate5m >= 0.5
            )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Calls of {{ $labels.agent }} wait, though under half of pool {{ $labels.pool }} is used.
          action: The agent's /v1/status says why. Raise its max, or the pool's burst if its calls come in bunches.
          runbook_url: docs/monitoring.md#ldpaimdcallswaitwhilequotaisunused
      - alert: LdpAimdReloadFailed
        expr: ldp_aimd_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on earlier settings, and would not start again with the files it has."
          action: Fix the file that the log's "reload failed" line names, before anything restarts.
          runbook_url: docs/monitoring.md#ldpaimdreloadfailed
      - alert: LdpAimdBudgetNearlySpent
        expr: agent:ldp_aimd_agent_epsilon_remaining_per_budget:ratio < 0.1
        for: 5m
        labels: {severity: info}
        annotations:
          summary: Agent {{ $labels.agent }} of pool {{ $labels.pool }} has under a tenth of its privacy budget left.
          action: Once spent, it cannot follow a change of its cost. Accept that, raise epsilon or set renew. Keep the ledger.
          runbook_url: docs/monitoring.md#ldpaimdbudgetnearlyspent
