"""Numbers as spreadsheets write them: with a decimal point or comma, grouped digits, and a currency.

"1,234" and "1.234" can each be read two ways. The file's other numbers settle which, or else it is refused.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_TO_SHAPE = str.maketrans("23456789", "11111111")  # a million numbers have only a few shapes
_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_CURRENCIES = {
    "US$": "$",
    "USD": "$",
    "$": "$",
    "EUR": "\u20ac",
    "\u20ac": "\u20ac",
    "GBP": "\xa3",
    "\xa3": "\xa3",
}
_SIGNS = "|".join(map(re.escape, _CURRENCIES))
_CURRENCY = re.compile(rf"(?:^|(?<=^[-+]))({_SIGNS}) ?| ?({_SIGNS})$")
_OTHER = {".": ",", ",": "."}
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", f"{other} '") for mark, other in _OTHER.items()}


class Numbers:
    """Reads the numbers of one file, with the decimal mark that they show together."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        shapes = {cell.translate(_TO_SHAPE) for cell in cells if not cell.isdigit()}
        shown = (_marks(_plain(shape)) for shape in shapes if not _TWO_WAYS.fullmatch(shape))
        marks = {each for each in shown if len(each) == 1}
        self._mark = marks.pop() if len(marks) == 1 else None
        # Spreadsheets use semicolons where the comma is the decimal mark, so only there is a point in doubt.
        self._point_by_default = not marks and separator != ";"
        self._currency = ""

    def read(self, cell: str) -> float:
        if cell.isascii() and (cell.replace(".", "", 1) if self._mark == "." else cell).isdigit():
            return float(cell)
        if not (marks := _marks(plain := _plain(cell))):
            raise InputError(f"{quoted(cell)} is not a number; write digits only, without a unit")
        if plain != cell and (sign := _CURRENCY.search(cell)):
            currency = _CURRENCIES[sign[1] or sign[2]]
            if (first := self._currency or currency) != currency:
                raise InputError(f"{quoted(cell)} is not in {first}, as an earlier amount is; convert it")
            self._currency = currency
        if not _TWO_WAYS.fullmatch(plain):
            return float(plain.translate(_TO_PYTHON[marks[0]]))
        mark = self._mark or ("." if self._point_by_default and "." in plain else None)
        if mark is None:
            raise InputError(
                f"{quoted(cell)} is ambiguous: the {'point' if '.' in plain else 'comma'} may mark decimals "
                f"or thousands; write {plain}0 for the one or {plain[:-4]}{plain[-3:]} for the other"
            )
        return float(plain.translate(_TO_PYTHON[mark]))


def is_number(cell: str) -> bool:
    return bool(_marks(_plain(cell)))


def _plain(cell: str) -> str:
    if cell.isascii() and cell[:1].isdigit() and cell[-1].isdigit():
        return cell
    return _CURRENCY.sub("", cell if cell.isascii() else cell.translate(_TYPOGRAPHY), count=1)


@lru_cache(2**12)
def _marks(plain: str) -> str:
    """Returns each decimal mark with which the text is a number."""
    return "".join(mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(plain))
