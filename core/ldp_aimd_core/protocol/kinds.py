"""The state machines for each kind of pool."""

import math

from ldp_aimd_core.errors import InputError
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.call_stats import CallStats
from ldp_aimd_core.protocol.member import Member, OnExpiry
from ldp_aimd_core.protocol.messages import Welcome
from ldp_aimd_core.protocol.quota.member import QuotaMember
from ldp_aimd_core.protocol.quota.relay import QuotaRelay
from ldp_aimd_core.protocol.quota.root import QuotaRoot
from ldp_aimd_core.protocol.relay import RelayCoordinator
from ldp_aimd_core.protocol.root import RootCoordinator
from ldp_aimd_core.spec import PoolSpec


def new_root(spec: PoolSpec, now: float, fresh: bool, held_until: float = -math.inf) -> RootCoordinator:
    return (QuotaRoot if spec.params.quota else RootCoordinator)(spec, now, fresh, held_until)


def new_relay(spec: PoolSpec, welcome: Welcome, now: float) -> RelayCoordinator:
    return (QuotaRelay if welcome.state.params.quota else RelayCoordinator)(spec, welcome, now)


def new_member(welcome: Welcome, noise: Noise, stats: CallStats, on_expiry: OnExpiry, name: str) -> Member:
    if not welcome.state.params.quota:
        return Member(welcome, noise, on_expiry, name)
    if on_expiry == "hold":
        raise InputError(
            'on_expiry: a quota pool pays amounts, so there is no rate to "hold"; use "reserved"'
        )
    return QuotaMember(welcome, noise, stats, on_expiry)
