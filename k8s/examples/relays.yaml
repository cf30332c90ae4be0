# Give this after sidecars.yaml. The agents then reach the aggregator through relays, which scale with their load.
relays: {enabled: true}
