"""Works out what each column of a table of generators means."""

import difflib
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence

from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.sheet import word

# Our names, each with those that it goes by in MATPOWER, PyPSA, pandapower and books. Of several, the first
# rank that a table has counts.
_NAMES = {
    "name": ["name", "unit generator gen genuid unitname plant id"],
    "c2": ["c2", "marginalcostquadratic quadraticcost cp2eurpermw2"],
    "c1": ["c1", "marginalcost linearcost variablecost cp1eurpermw"],
    "c0": ["c0", "noloadcost standbycost cp0eur"],
    "min": ["min minimum pmin", "pminmw minpmw minmw pgmin minoutput minpower mincapacity"],
    "max": [
        "max maximum pmax",
        "pmaxmw maxpmw maxmw pgmax maxoutput maxpower maxcapacity",
        "pnom capacity capacitymw rating ratingmw ratedpower ratedmw nameplate nameplatecapacity "
        "installedcapacity",
    ],
    # Parts of the rating.
    "min_pu": ["pminpu"],
    "max_pu": ["pmaxpu"],
    "in_service": ["status genstatus inservice", "active online available enabled"],
    "out_of_service": ["outofservice offline outage disabled"],
    "sign": ["sign"],
    # These are in `BEYOND`.
    "committable": ["committable commitable"],
    "controllable": ["controllable dispatchable"],
    "p_set": ["pset"],
    "e_sum_min": ["esummin"],
    "e_sum_max": ["esummax"],
    "c3": ["c3 cubiccost"],
    "valve_point": ["e ei valvepoint"],
    "scaling": ["scaling"],
    "penalty_factor": ["penaltyfactor lossfactor"],
    "count": ["count quantity nunits numunits numberofunits"],
}
# Columns that change the best split in a way that we don't model. Each has the values that change nothing,
# and what any other value says.
BEYOND = {
    "committable": ((0,), "the unit may be switched off to save its min and c0"),
    "controllable": ((1,), "the unit's output is fixed; give that as its min and its max"),
    "p_set": ((0,), "the unit's output is fixed; give that as its min and its max"),
    "e_sum_min": ((0, -math.inf), "its energy over time has a bound"),
    "e_sum_max": ((math.inf,), "its energy over time has a bound"),
    "c3": ((0,), "the cost is cubic; write it as a formula in a scenario"),
    "valve_point": ((0,), "the cost has valve points, and so is not convex"),
    "scaling": ((1,), "the output is scaled; work that into the other columns"),
    "penalty_factor": ((1,), "the network has losses"),
    "count": ((1,), "the row stands for several units; give each a row"),
}
_BY_WORD = {
    each: (column, rank)
    for column, ranks in _NAMES.items()
    for rank, words in enumerate(ranks)
    for each in words.split()
}
# Books write a + bP + cP^2 as often as aP^2 + bP + c, so only a unit tells these apart.
_LETTERS = ("a", "b", "c", "alpha", "beta", "gamma", "ai", "bi", "ci")
_UNITS = {"c2": r"w\)?\^?2", "c1": r"/\(?[kmg]w", "c0": r"/h"}
# Columns of those same programs that have no bearing on one moment's split, though some resemble ours:
# bounds on investment, on storage, on reactive power and on voltage, the times and ramps of unit commitment,
# and a unit's place.
_UNRELATED = re.compile(
    r"[pes]nom(min|max)|(min|max)?(q|qg|qc[12]|vm?)(min|max)?(mvar|pu)?|pc[12]|(min|max)emwh"
    r"|.*(uptime|downtime|ramp|hours|growth).*|(gen)?bus(id)?|node|zone|area|index|(build)?year"
)
_NOT_IGNORED = ("c2", "c1", "c0", "min", "max", "name")


def known(words: set[str], named: Mapping[str, str]) -> int:
    """Counts the known column names among a line's words, to tell whether the line is the header."""
    return len(
        {_BY_WORD[each][0] for each in words if each in _BY_WORD}
        | words & {*_LETTERS, *map(word, named.values())} - {""}
    )


def find(header: Sequence[str], named: Mapping[str, str]) -> dict[str, int]:
    """Returns the index of each known column. `named` maps ours to the user's titles, or to "" for none."""
    words, found = [word(title) for title in header], dict[str, int]()
    for column, title in named.items():
        if column not in _NAMES:
            raise InputError(f"{quoted(column)} is not a column of ours{choices(column, _NAMES)}")
        if title:
            if title not in header and words.count(word(title)) != 1:
                raise InputError(f"there is no one column {quoted(title)}{choices(title, header)}")
            found[column] = header.index(title) if title in header else words.index(word(title))
    ranks: dict[str, int] = dict.fromkeys(named, -1)
    meanings = [(_meaning(title), place) for place, title in enumerate(header) if place not in found.values()]
    for (column, rank), place in sorted((meaning, place) for meaning, place in meanings if meaning):
        if column not in ranks:
            found[column], ranks[column] = place, rank
        elif ranks[column] == rank and not (rank and column == "name"):
            raise InputError(
                f'two columns are named "{column}"; remove or rename one, or {how_to_name(column)}'
            )
    others = {words[place]: header[place] for place in unknown(header, found)}
    _check_missing([column for column in _NOT_IGNORED if column not in ranks], others, found, words)
    return found


def unknown(header: Sequence[str], found: Mapping[str, int]) -> list[int]:
    """Returns the columns that have a title of which we know nothing."""
    words = {place: word(title) for place, title in enumerate(header) if place not in found.values()}
    return [
        place
        for place, each in words.items()
        if each and each not in _BY_WORD and not _UNRELATED.fullmatch(each)
    ]


def _meaning(title: str) -> tuple[str, int] | None:
    if word(title) in _LETTERS:
        unit = re.sub(r"[\s*\u00b7]", "", unicodedata.normalize("NFKC", title).casefold())
        return next(((column, 1) for column, pattern in _UNITS.items() if re.search(pattern, unit)), None)
    return _BY_WORD.get(word(title))


def _check_missing(
    missing: Sequence[str], others: Mapping[str, str], found: Mapping[str, int], words: Sequence[str]
) -> None:
    letters = [quoted(title) for each, title in others.items() if each in _LETTERS]
    if letters and "c1" in missing:
        raise InputError(
            f"it is not clear which of {', '.join(letters)} multiplies x^2, since books differ; name the "
            'columns, as in --column c2=a --column c1=b --column c0=c, or columns = { c2 = "a", ... } in a '
            "scenario"
        )
    for column in missing:
        # An optional column that is misspelt would otherwise pass for an extra one, and be ignored.
        close = [
            each for each in others if column in (each[: len(column)], each[-len(column) :])
        ] or difflib.get_close_matches(column, others, 1, 0.65)
        if close:
            raise InputError(
                f'there is no column "{column}", but there is {quoted(others[close[0]])}; rename that, or '
                f'add a column "{column}", or {how_to_name(column)}'
            )
        if column in ("name", "c1") or (column == "c2" and "c1" in words):
            raise InputError(
                f'there is no column "{column}"; a table needs name, c2, c1. Add it, or {how_to_name(column)}'
            )
    for column in "min_pu", "max_pu":
        if column in found and "max" not in found:
            raise InputError(
                f"there is a {column}, but no rating for it to be a part of; {how_to_name('max')}"
            )


def how_to_name(column: str) -> str:
    return f"say which it is with --column {column}=TITLE (no TITLE for none)"
