"""Costs, rules, privacy arithmetic and state machines. Private; no sockets, clocks or files."""
