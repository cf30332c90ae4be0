"""Readers for the files that users write. Each gives checked values or raises one InputError."""

from ldp_aimd_services.config.agent import AgentFile, ServerTls, read_agent
from ldp_aimd_services.config.pools import Identity, PoolsFile, Upstream, read_pools
from ldp_aimd_services.config.scenario import read_scenario

__all__ = [
    "AgentFile",
    "Identity",
    "PoolsFile",
    "ServerTls",
    "Upstream",
    "read_agent",
    "read_pools",
    "read_scenario",
]
