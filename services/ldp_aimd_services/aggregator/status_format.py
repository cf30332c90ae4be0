"""What /status.json and its readers agree on. With this, `ldp-aimd status` need not load a server."""

FORMAT = "ldp-aimd-status/1"
# How often a reader asks before it shows a standby. With three aggregators, 1 in 3,000 finds no leader.
TRIES_FOR_THE_LEADER = 20
