"""What holds for every reader: encodings, things that are not files, limits, and arbitrary damage."""

import codecs
import os
import re
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config import read_agent, read_pools
from ldp_aimd_services.config.scenario import read_scenario
from ldp_aimd_services.config.text import read_text
from tests.services.config.samples import AGENT, POOLS, SCENARIO, TABLE

KINDS = {
    "pools.toml": (read_pools, POOLS),
    "agent.toml": (read_agent, AGENT),
    "scenario.toml": (read_scenario, SCENARIO),
    "table.csv": (partial(read_scenario, capacity=100), TABLE),
}
every_kind = pytest.mark.parametrize("name", KINDS)


@every_kind
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_make_no_difference(save, name, newline):
    read, text = KINDS[name]
    expected = read(save(text, name))
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252":
        assert read(save(text.replace("\n", newline).encode(encoding), name)) == expected
    assert read(save(codecs.BOM_UTF16_BE + text.encode("utf-16-be"), name)) == expected


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("東京電力", "cp932"), ("Łódź", "cp1250")]
)
def test_a_comment_in_another_code_page_does_no_harm(save, word, encoding):
    for name, text in ("agent.toml", AGENT.replace("Zürich", "NAME")), ("table.csv", "name,c2,c1\nNAME,1,2"):
        read = KINDS[name][0]
        assert read(save(f"# {word}\n{text}".encode(encoding), name)) == read(save(text, name))


@pytest.mark.parametrize("text", ["a=1\n#ñandú# ÄÖÜ €12", "time\n0\n4\n# ÄÖÜ ß", AGENT + "# Ålesund É"])
def test_utf_8_is_never_taken_for_another_encoding(save, text):
    assert read_text(save(text)) == text


@every_kind
def test_what_is_not_a_text_file_is_refused_at_once(save, refusal, tmp_path, name):
    read, path = KINDS[name][0], tmp_path / name
    assert refusal(read, path) == "no such file"
    path.mkdir()
    assert "folder" in refusal(read, path)
    path.rmdir()
    os.mkfifo(path)
    assert "pipe" in refusal(read, path)
    path.unlink()
    assert "empty" in refusal(read, save(" \n", name))
    assert "workbook" in refusal(read, save(b"PK\x03\x04", name))
    assert "not a text file" in refusal(read, save(bytes(range(256)), name))
    assert "damaged UTF-16" in refusal(read, save("abc".encode("utf-16")[:-1], name))
    os.truncate(path, limits.FILE_BYTES + 1)
    assert "limit of 32 MiB" in refusal(read, path)


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 100_000,
        "a = " + "{a=" * 100_000,
        "a." * 100_000 + "a = 1",
        "[" + '"a".' * 100_000 + "a]",
    ],
    ids=["lists", "tables", "key", "header"],
)
def test_deep_nesting_is_refused(save, refusal, text):
    assert "keys or brackets nest too deeply" in refusal(read_pools, save("#\n" + text))


def test_brackets_and_dots_in_strings_and_comments_are_not_nesting(save):
    noise = "[{." * 30
    text = AGENT.replace('"Zürich"', f'"\\"{noise}" # {noise}').replace('"token"', f"'''{noise}'''")
    assert read_agent(save(text)).spec.name == f'"{noise}'


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ("lease = 1,5", "decimal point"),
        ("lease = .5", "a digit on both sides"),
        ("lease = 10s", "in double quotes"),
        ("lease = \u201c10s\u201d", "straight quotes"),
        ("lease: 10", "write key = value"),
        ('key = "C:\\keys\\a"', "single quotes"),
        ("name,c2,c1", "ends in .csv"),
        ("a = 2", "given twice"),
    ],
)
def test_a_slip_in_toml_is_named_with_its_line_and_mend(save, refusal, line, mend):
    message = refusal(read_pools, save(f"a = 1\n{line}\nb = 1\n"))
    assert message.startswith("line 2, column") and mend in message


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")

    def read_or_refuse(name, content):
        (folder / name).write_bytes(content)
        try:
            assert KINDS[name][0](folder / name) is not None
        except InputError as error:
            assert str(error).isprintable() and len(str(error)) < 600

    return read_or_refuse


ODD_VALUES = [
    *("nan", "inf", "-inf", "-1", "0", "1e308", "5e-324", "9" * 400, "9" * 5000, "0x" + "f" * 5000, "true"),
    *(
        '""',
        '"x"',
        '"a\\nb"',
        '"\\u0000"',
        f'"{"x" * 5000}"',
        "2024-01-01",
        "12:00:00",
        "[]",
        "[[]]",
        "[1, nan]",
    ),
    *(
        "[{}]",
        "{}",
        "{ x = {} }",
        '{ "a\\nb" = 1 }',
        '{ "a\\nb" = [] }',
        "{ x = [1, 2] }",
        "[0x" + "f" * 5000 + "]",
    ),
]


@pytest.mark.parametrize("name", ["pools.toml", "agent.toml", "scenario.toml"])
def test_any_value_under_any_key_is_read_or_refused_on_one_line(outcome, name):
    text = KINDS[name][1]
    for value in re.finditer(r'(?<== )(?=("[^"]*"|\[.*\]|\{.*\}|[^,\s]+))', text):
        for odd in ODD_VALUES:
            outcome(name, (text[: value.start()] + odd + text[value.end(1) :]).encode())


SPLINTERS = st.binary(max_size=4) | st.sampled_from([c.encode() for c in "\"'[]{}=,;.#\\\n\t -09e\u2028"])


@pytest.mark.slow
@every_kind
@settings(max_examples=300)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), SPLINTERS), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_on_one_line(outcome, name, damage):
    content = KINDS[name][1].encode()
    for where, length, splinter in damage:
        start = int(where * len(content))
        content = content[:start] + splinter + content[start + length :]
    outcome(name, content)


@every_kind
@given(st.binary() | st.text().map(str.encode))
def test_arbitrary_bytes_are_read_or_refused_on_one_line(outcome, name, content):
    outcome(name, content)
