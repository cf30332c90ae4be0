from hypothesis import given
from hypothesis import strategies as st

from ldp_aimd_core.protocol.messages import pack, unpack


def test_the_first_resource_is_the_lowest_bit_of_the_first_byte():
    assert pack([True] + [False] * 7 + [False, True]) == b"\x01\x02"


@given(
    st.integers(1, 70).flatmap(
        lambda m: st.lists(st.lists(st.booleans(), min_size=m, max_size=m), min_size=1)
    )
)
def test_steps_of_bits_survive_packing(steps):
    assert unpack(b"".join(map(pack, steps)), len(steps[0])) == steps
