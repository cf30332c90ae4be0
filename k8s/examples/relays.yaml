# Give this after sidecars.yaml. The agents then reach the aggregator through relays, which scale with their load.
# Relays serve only supplies and loads, so the chart refuses them beside a quota pool.
relays: {enabled: true}
