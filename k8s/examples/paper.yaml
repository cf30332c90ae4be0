# The paper's six agents, as in examples/paper. With `monitoring.enabled`, the dashboard shows their averages, the
# epsilon that each has spent, and the bytes against m x K.
pools:
  paper:
    kind: load
    rule: paper
    step_interval: 10ms
    # An average never forgets. The aggregator makes no step for its first lease, so that all six start together.
    lease: 30s
    resources:
      r1: {capacity: 5, alpha: 0.01, beta: 0.7, gamma: 0.001}
      r2: {capacity: 6, alpha: 0.0125, beta: 0.6, gamma: 0.001}
identities: {a1: {}, a2: {}, a3: {}, a4: {}, a5: {}, a6: {}}
agentDefaults:
  config:
    pool: paper
    # For the paper's Laplace noise: {scope: event, mechanism: laplace, epsilon: 0.1, sensitivity: {r1: 5.9, r2: 6.34}}
    privacy: {scope: event, epsilon: 0.2, delta: 0.01, sensitivity: {r1: 1.32, r2: 2.53}}
agents:
  a1:
    name: a1
    config: {name: a1, cost: "(27 * r1^2 + 16 * r2^2) / 2 + (16 * r1^4 + 27 * r2^4) / 4"}
  a2:
    name: a2
    config: {name: a2, cost: "(23 * r1^2 + 15 * r2^2) / 2 + (15 * r1^4 + 23 * r2^4) / 4"}
  a3:
    name: a3
    config: {name: a3, cost: "18 * (r1^2 / 2 + r2^2 / 4)"}
  a4:
    name: a4
    config: {name: a4, cost: "32 * (r1^2 / 2 + r2^2 / 4)"}
  a5:
    name: a5
    config: {name: a5, cost: "28 * (r1^4 / 2 + r2^4 / 3)"}
  a6:
    name: a6
    config: {name: a6, cost: "34 * (r1^4 / 2 + r2^4 / 3)"}
