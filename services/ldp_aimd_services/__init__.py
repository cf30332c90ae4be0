"""The aggregator, the agent service and the command line. Private."""
