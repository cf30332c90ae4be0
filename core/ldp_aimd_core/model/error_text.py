"""How users' text appears in error messages: short, on one line, and with a likely correction."""

from collections.abc import Iterable
from itertools import islice

from ldp_aimd_core.model.errors import InputError, printable

_MAX_LENGTH = 60
_MAX_CANDIDATES = 5000


def quoted(value: object) -> str:
    """Format a value as a TOML file would spell it, shortened and on one line."""
    if isinstance(value, str):
        return f'"{printable(value[:_MAX_LENGTH])}{"..." if len(value) > _MAX_LENGTH else ""}"'
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and abs(value) >= 10**_MAX_LENGTH:
        return f"a number of over {_MAX_LENGTH} digits"
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    return printable(str(value)[:_MAX_LENGTH])


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ` (did you mean "x"?)`, or an empty string when no known word is close."""
    by_lower = {name.lower(): name for name in islice(known, _MAX_CANDIDATES)}
    import difflib  # imported late, because only errors need it

    close = difflib.get_close_matches(word[: 4 * _MAX_LENGTH].lower(), by_lower, n=1)
    return f" (did you mean {quoted(by_lower[close[0]])}?)" if close else ""


def choices(word: str, known: Iterable[str]) -> str:
    """Return a suggestion if one is close, and otherwise a list of the first few known words."""
    names = list(islice(known, _MAX_CANDIDATES))
    if not names:
        return ""
    return suggestion(word, names) or f" (known: {', '.join(names[:16])}{', ...' if names[16:] else ''})"


class at:
    """Puts `place` in front of any InputError raised inside a `with`, and keeps its message on one line."""

    __slots__ = ("_place",)

    def __init__(self, place: str) -> None:
        self._place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, InputError):
            raise error.at(self._place) from None
