"""Whatever members say, a server either refuses it or stays sound."""

import math
import pickle
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldp_aimd._wire.codec import decode_response, encode_request, encode_response
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.events import Disconnected, FromAbove, Joined, Left, Reported, Tick
from ldp_aimd_core.protocol.leases import NO_LIMITS, Limits, MemberError
from ldp_aimd_core.protocol.messages import (
    Answer,
    Hello,
    PoolState,
    Profile,
    Report,
    Welcome,
)
from ldp_aimd_core.rate.counts import total_demand
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.relay import RateRelay
from ldp_aimd_core.rate.root import RateRoot
from ldp_aimd_core.simulation.noise import SeededNoise

PARAMS = PoolParams("supply", "adaptive", ("x", "y"), (100.0, 1.0), lease=10)
SPEC = PoolSpec("p", PARAMS, max_members=3)
LIMITED = Limits("team", max_share=0.25, max_agents=5, max_members=2)

numbers = st.one_of(st.floats(0, 0.25), st.floats(0, 200), st.floats())
counts = st.integers(0, 3) | st.integers(0, 2**32 - 1)
profiles = st.builds(Profile, counts, st.dictionaries(st.sampled_from("xyz"), numbers), counts)
signals = (
    st.just(RateRoot(SPEC, 0).roster.broadcast.price_state.state())
    | st.tuples(*[numbers] * 12)
    | st.tuples(numbers)
)
hellos = st.builds(
    Hello,
    st.just("p"),
    st.sampled_from("abcd"),
    st.sampled_from("st"),
    profiles,
    st.none() | st.builds(PoolState, st.just(PARAMS), signals),
)
demands = st.tuples(st.floats(0, 25), st.floats(0, 0.25)) | st.lists(numbers, max_size=3)
actions = st.one_of(
    st.tuples(st.just("join"), hellos, st.sampled_from([NO_LIMITS, LIMITED])),
    st.tuples(st.just("report"), st.integers(0, 9), st.builds(Report, demands, st.none() | profiles)),
    st.tuples(st.sampled_from(["leave", "lose"]), st.integers(0, 9)),
    st.tuples(st.just("step"), st.floats(0, 6)),
)


def step(server, now):
    output = server.handle(Tick(force=True), now)
    if isinstance(server, RateRoot):
        return output.send
    assert encode_request(output.upward)
    return server.handle(FromAbove(Answer(b"\x01")), now).send


def counted_by(server, now):
    return total_demand(server.roster.leases, PARAMS.capacity, now, SPEC.step_deadline, {})


def state_of(server):
    return server.roster.broadcast.state()


def join(server, hello, now, *limits):
    return server.handle(Joined(hello, *limits), now).welcomed[0]


@pytest.mark.parametrize("relayed", [False, True])
@settings(max_examples=150)
@given(st.booleans(), st.lists(actions, min_size=10, max_size=40))
def test_no_run_of_messages_unsettles_a_server(relayed, fresh, script):
    server, now, records = RateRoot(SPEC, 0, fresh), 0.0, []
    if relayed:
        server = RateRelay(SPEC, Welcome(state_of(server)), now)
    for verb, what, *more in script:
        counted = counted_by(server, now)
        try:
            if verb == "join":
                records.append(join(server, what, now, *more))
            elif verb == "step":
                now += what
                for _, answer in step(server, now):
                    assert decode_response(encode_response(answer)) == answer
            elif records and verb == "report":
                server.handle(Reported(records[what % len(records)], *more), now)
            elif records:
                record = records[what % len(records)]
                if verb == "leave":
                    server.handle(Left(record), now)
                else:
                    server.handle(Disconnected(record), now)
        except MemberError:
            assert counted_by(server, now) == counted
        present = server.roster.leases.records.values()
        assert len(present) <= SPEC.max_members
        assert server.roster.leases.agents == sum(record.profile.agents for record in present)
        assert (
            server.roster.leases.by_identity["team"]
            == sum(record.limits is LIMITED for record in present)
            <= 2
        )
        assert all(0 <= value < math.inf for value in counted_by(server, now))
        server.roster.broadcast.price_state.restore(server.roster.broadcast.price_state.state())


def test_after_a_restart_one_member_cannot_set_the_price_against_the_others():
    def state(bit):
        pool = RateRoot(SPEC, 0)
        pool.roster.broadcast.price_state.advance([bit, bit])
        return state_of(pool)

    pool = RateRoot(SPEC, 0)
    for name in "liar-1", "liar-1", "liar-2", "liar-3":
        record = join(pool, Hello("p", name, "s", memory=state(True)), 0, Limits("liar", max_members=1))
        pool.handle(Left(record), 0.0)
    for name in "ab":
        join(pool, Hello("p", name, "s", memory=state(False)), 0)
    assert pool.roster.broadcast.price_state.state() == state(False).signal


def test_after_a_restart_a_returning_member_is_renewed_without_waiting_for_a_slow_step():
    pool = RateRoot(replace(SPEC, step_interval=4), 0)
    record = join(pool, Hello("p", "a", "s", memory=state_of(pool)), 0.5)
    assert pool.handle(Reported(record, Report([1, 0])), 0.5).wake_at <= 0.5
    assert pool.handle(Tick(), 0.5).send == [(record, Answer(b""))]


def test_a_member_is_answered_once_a_step_interval_however_quick_it_is():
    pool, now = RateRoot(SPEC, 0, fresh=True), 0.0
    for _ in range(20):
        record = join(pool, Hello("p", "a", "s"), now)
        now = pool.handle(Reported(record, Report([1, 0])), now).wake_at
        pool.handle(Tick(), now)
    assert now == pytest.approx(20 * SPEC.step_interval)


def test_a_shorter_lease_replaces_a_longer_one():
    """The longer may have come from a relay that no longer counts what the member holds."""
    state = state_of(RateRoot(SPEC, 0))
    member = RateMember(Welcome(state), SeededNoise(0))
    member.add([AgentSpec("a", parse("-x"))])
    member.report(0)
    member.answer(Answer(b"\0"), 0)
    member.welcome(Welcome(state._replace(params=replace(PARAMS, lease=2))))
    member.report(1)
    member.answer(Answer(b"\0"), 1)
    assert member.usable(2.9)
    assert not member.usable(3)


@pytest.mark.parametrize("relayed", [False, True])
def test_taking_a_snapshot_changes_no_state(relayed):
    server = RateRoot(SPEC, 0.0, fresh=False)
    if relayed:
        server = RateRelay(SPEC, Welcome(state_of(server)), 0.0)
    record = join(server, Hello("p", "a", "s"), 1.0)
    server.handle(Reported(record, Report([1, 0])), 1.0)
    before = pickle.dumps(server)
    assert [member.name for member in server.snapshot(5.0).members] == ["a"]
    assert pickle.dumps(server) == before
