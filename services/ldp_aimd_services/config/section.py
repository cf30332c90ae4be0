"""Reads one table of a TOML file, key by key, into checked values. Errors carry the key's full name.

Pydantic does not replace this. Its errors suggest no key and quote no value, and a key with two forms, such
as `privacy`, gets one error for each form. Translating those takes as much code as this module, and the
checks that span several keys, which are most of `config/`, would remain.
"""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ldp_aimd_core.agents.checks import check_name
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError

T = TypeVar("T")
Reader = Callable[[Any], T]

_LONGEST_TEXT = 4096


class Section:
    """A table with known keys."""

    def __init__(
        self, values: object, keys: Collection[str], place: str = "", hints: Mapping[str, str] | None = None
    ) -> None:
        """`hints` says what to do about keys that belong somewhere else."""
        self.place = place
        with at(place):
            self.values = table(values)
            for key in self.values:
                if key not in keys:
                    advice = f" ({hints[key]})" if hints and key in hints else choices(key, keys)
                    raise InputError(f"unknown key {quoted(key)}{advice}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def name_of(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}" if self.place else cause)

    def get(self, key: str, read: Reader[T]) -> T | None:
        if key not in self.values:
            return None
        with at(self.name_of(key)):
            return read(self.values[key])

    def need(self, key: str, read: Reader[T], example: str) -> T:
        value = self.get(key, read)
        if value is None:
            raise self.error(f'"{key}" is missing; add it, as in {key} = {example}')
        return value

    def section(self, key: str, keys: Collection[str], hints: Mapping[str, str] | None = None) -> "Section":
        """Returns the table under `key`, which is empty if the file has none."""
        return Section(self.values.get(key, {}), keys, self.name_of(key), hints)

    def named(
        self, key: str, what: str, keys: Collection[str], hints: Mapping[str, str] | None = None
    ) -> dict[str, "Section"]:
        """Returns the tables [key.NAME] by their names. `what` is the word for one of them in errors."""
        tables = self.get(key, table) or {}
        with at(self.name_of(key)):
            for name, values in tables.items():
                check_name(what, name)
                if name in keys and not isinstance(values, dict):
                    raise InputError(f"the {what} needs a name, as in [{self.name_of(key)}.NAME]")
        return {name: Section(tables[name], keys, f"{self.name_of(key)}.{name}", hints) for name in tables}


def table(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"must be a table, as in {{ key = value }}, not {quoted(value)}")
    return value


def text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"must be text in quotes, not {quoted(value)}")
    if not (value.strip() and value.isprintable() and len(value) <= _LONGEST_TEXT):
        raise InputError(f"must be from 1 to {_LONGEST_TEXT} printable characters, not {quoted(value)}")
    return value


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, without quotes, not {quoted(value)}")
    return value


def texts(value: object) -> tuple[str, ...]:
    if not (isinstance(value, list) and value):
        raise InputError('must be a list with at least one name, as in ["a", "b"]')
    return tuple(text(item) for item in value)


def name(what: str) -> Reader[str]:
    def read(value: Any) -> str:
        check_name(what, value)
        return value

    return read


def one_of(*words: T) -> Reader[T]:
    def read(value: Any) -> T:
        if value not in words:
            raise InputError(f"must be {' or '.join(map(quoted, words))}, not {quoted(value)}")
        return value

    return read


def number(fits: Callable[[float], bool], what: str) -> Reader[float]:
    def read(value: Any) -> float:
        if type(value) not in (int, float) or not fits(value):
            raise InputError(f"must be {what}, not {quoted(value)}")
        return float(value)

    return read


def whole(least: int, most: int) -> Reader[int]:
    what = f"a whole number from {least} to {most:,}"
    read = number(lambda value: least <= value <= most and not value % 1, what)
    return lambda value: int(read(value))


def beside(file: Path) -> Reader[Path]:
    """Paths are relative to the file's folder. Links stay unresolved: a ConfigMap update repoints them."""
    return lambda value: file.absolute().parent / text(value)
