"""The aggregator, which is a relay when it has an upstream."""
