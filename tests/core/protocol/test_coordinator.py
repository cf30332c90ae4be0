"""Whatever members say, a hub either refuses it or stays sound."""

import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldp_aimd._runtime.codec import decode_response, encode_request, encode_response
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.params import Terms
from ldp_aimd_core.protocol.member import Member
from ldp_aimd_core.protocol.membership import NO_LIMITS, Limits, MemberError
from ldp_aimd_core.protocol.messages import Answer, Hello, PoolState, Profile, Report, Welcome
from ldp_aimd_core.protocol.relay import Relay
from ldp_aimd_core.protocol.root import Pool
from ldp_aimd_core.simulation.noise import SeededNoise
from ldp_aimd_core.spec import AgentSpec, PoolSpec

TERMS = Terms("supply", "adaptive", ("x", "y"), (100.0, 1.0), lease=10)
SPEC = PoolSpec("p", TERMS, max_members=3)
LIMITED = Limits("team", max_share=0.25, max_agents=5, max_members=2)

numbers = st.one_of(st.floats(0, 0.25), st.floats(0, 200), st.floats())
counts = st.integers(0, 3) | st.integers(0, 2**32 - 1)
profiles = st.builds(Profile, counts, st.dictionaries(st.sampled_from("xyz"), numbers), counts)
signals = st.just(Pool(SPEC, 0).signal.state()) | st.tuples(*[numbers] * 12) | st.tuples(numbers)
hellos = st.builds(
    Hello,
    st.just("p"),
    st.sampled_from("abcd"),
    st.sampled_from("st"),
    profiles,
    st.none() | st.builds(PoolState, st.just(TERMS), signals),
)
demands = st.tuples(st.floats(0, 25), st.floats(0, 0.25)) | st.lists(numbers, max_size=3)
actions = st.one_of(
    st.tuples(st.just("join"), hellos, st.sampled_from([NO_LIMITS, LIMITED])),
    st.tuples(st.just("report"), st.integers(0, 9), st.builds(Report, demands, st.none() | profiles)),
    st.tuples(st.sampled_from(["leave", "lose"]), st.integers(0, 9)),
    st.tuples(st.just("step"), st.floats(0, 6)),
)


def step(hub, now):
    hub.expire(now)
    if isinstance(hub, Pool):
        return hub.close(now)
    assert encode_request(hub.sum_up())
    return hub.answer(Answer(b"\x01"), now)[0]


@pytest.mark.parametrize("relayed", [False, True])
@settings(max_examples=150)
@given(st.booleans(), st.lists(actions, min_size=10, max_size=40))
def test_no_run_of_messages_unsettles_a_hub(relayed, fresh, script):
    hub, now, seats = Pool(SPEC, 0, fresh), 0.0, []
    if relayed:
        hub = Relay(SPEC, Welcome(hub.state()), now)
    for verb, what, *more in script:
        counted = hub.roster.demand(TERMS.capacity)
        try:
            if verb == "join":
                seats.append(hub.join(what, now, *more)[0])
            elif verb == "step":
                now += what
                for _, answer in step(hub, now):
                    assert decode_response(encode_response(answer)) == answer
            elif seats and verb == "report":
                hub.report(seats[what % len(seats)], *more, now)
            elif seats:
                (hub.leave if verb == "leave" else hub.roster.disconnect)(seats[what % len(seats)])
        except MemberError:
            assert hub.roster.demand(TERMS.capacity) == counted
        present = hub.roster.seats.values()
        assert len(present) <= SPEC.max_members
        assert hub.roster.agents == sum(seat.profile.agents for seat in present)
        assert hub.roster.by_identity["team"] == sum(seat.limits is LIMITED for seat in present) <= 2
        assert all(0 <= value < math.inf for value in hub.roster.demand(TERMS.capacity))
        hub.signal.restore(hub.signal.state())


def test_after_a_restart_one_member_cannot_set_the_price_against_the_others():
    def state(bit):
        pool = Pool(SPEC, 0)
        pool.signal.advance([bit, bit])
        return pool.state()

    pool = Pool(SPEC, 0)
    for name in "liar-1", "liar-1", "liar-2", "liar-3":
        seat, _ = pool.join(Hello("p", name, "s", memory=state(True)), 0, Limits("liar", max_members=1))
        pool.leave(seat)
    for name in "ab":
        pool.join(Hello("p", name, "s", memory=state(False)), 0)
    assert pool.signal.state() == state(False).signal


def test_after_a_restart_a_returning_member_is_renewed_without_waiting_for_a_slow_step():
    pool = Pool(replace(SPEC, step_interval=4), 0)
    seat, _ = pool.join(Hello("p", "a", "s", memory=pool.state()), 0.5)
    pool.report(seat, Report([1, 0]), 0.5)
    assert pool.due(0.5) <= 0.5
    assert pool.close(0.5) == [(seat, Answer(b""))]


def test_a_member_is_answered_once_a_step_interval_however_quick_it_is():
    pool, now = Pool(SPEC, 0, fresh=True), 0.0
    for _ in range(20):
        seat, _ = pool.join(Hello("p", "a", "s"), now)
        pool.report(seat, Report([1, 0]), now)
        pool.close(now := pool.due(now))
    assert now == pytest.approx(20 * SPEC.step_interval)


def test_a_shorter_lease_replaces_a_longer_one():
    """The longer may have come from a relay that no longer counts what the member holds."""
    state = Pool(SPEC, 0).state()
    member = Member(Welcome(state), SeededNoise(0))
    member.add([AgentSpec("a", parse("-x"))])
    member.report(0)
    member.answer(Answer(b"\0"), 0)
    member.welcome(Welcome(replace(state, terms=replace(TERMS, lease=2))))
    member.report(1)
    member.answer(Answer(b"\0"), 1)
    assert member.usable(2.9)
    assert not member.usable(3)
