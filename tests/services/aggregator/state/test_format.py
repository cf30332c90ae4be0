"""The aggregator's stored record. Every fixture here must open in every later release."""

import math
from dataclasses import replace
from pathlib import Path

import pytest

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.stored import (
    StoredBill,
    StoredBucket,
    StoredCalendar,
    StoredOverride,
    StoredPool,
    StoredSettlement,
)
from ldp_aimd_services.aggregator.state_format import (
    VERSION,
    decode,
    decode_bills,
    encode,
    encode_bills,
    pack_bill,
    unpack_bill,
)

HERE = Path(__file__).parent
FIRST = (HERE / "state_v1.json").read_text().strip()
POOLS = {
    "llm": StoredPool(
        {"usd": StoredCalendar("month", "Europe/Berlin", 4102441200.0, 1234.5, {"search": 1000.25})},
        {"requests": StoredBucket(950.0, 4102000000.0, 5.0)},
    ),
    "site": StoredPool(overrides={"amps": StoredOverride(20.0, 4102000000.0, 3600.0)}),
}
SECOND = POOLS | {
    "llm": replace(POOLS["llm"], settled={"fedcba9876543210": StoredSettlement(17, 4102000000.0)})
}
LINES = ("search", "gpt-4o", "metered", 990.25), ("search", "launch week", "adjusted", -200.0)
LAST = StoredBill("month", "Europe/Berlin", 4099762800.0, (("ads", "", "unsettled", 0.5),))
BUDGETS = {
    "usd": replace(POOLS["llm"].calendars["usd"], lines=LINES, last=LAST),
    "tokens": StoredCalendar("never", "UTC", math.inf, -5.0),
}
THIRD = SECOND | {"llm": replace(SECOND["llm"], calendars=BUDGETS)}
THIRD["site"] = replace(POOLS["site"], draws={"car park": {"amps": 48.5}}, vacant=True, lease=30.0)


def test_a_record_of_version_3_opens_whole():
    assert decode((HERE / "state_v3.json").read_text()) == (THIRD, "0123456789abcdef")


def test_past_bills_of_version_1_open_whole_and_are_what_is_written_today():
    text = (HERE / "bills_v1.json").read_text().strip()
    assert [(*place, unpack_bill(bill)) for *place, bill in decode_bills(text)] == [("llm", "usd", LAST)]
    assert encode_bills([("llm", "usd", pack_bill(LAST))]) == text


def test_a_record_of_version_2_opens_whole():
    assert decode((HERE / "state_v2.json").read_text()) == (SECOND, "0123456789abcdef")


def test_a_record_of_version_1_opens_whole():
    assert decode(FIRST) == (POOLS, "0123456789abcdef")


def test_what_is_written_today_is_the_fixture_of_todays_version():
    assert encode(THIRD, "0123456789abcdef") == (HERE / f"state_v{VERSION}.json").read_text().strip()


def test_a_newer_record_is_refused_as_newer():
    with pytest.raises(InputError, match="format version 4, and this release reads up to 3"):
        decode('{"format": "ldp-aimd-state", "version": 4, "anything": []}')


def test_no_changed_character_and_no_cut_changes_what_is_read():
    damaged = [FIRST[:place] for place in range(len(FIRST))] + ["[]", "null", "[" * 100_000]
    damaged += [FIRST[:place] + new + FIRST[place + 1 :] for place in range(len(FIRST)) for new in '7x"']
    for text in damaged:
        try:
            assert decode(text)[0] == POOLS
        except InputError as error:
            assert "left as it is" in str(error)
