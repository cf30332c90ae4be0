"""Parses TOML, and suggests a fix for the usual syntax errors.

`tomli` is the standard library's parser in a newer version, which limits how deeply keys may nest. Without
that limit a long key takes quadratic time.
"""

import re
from pathlib import Path
from typing import Any

import tomli

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.text import read_text

_FIXES = {
    r"[\u201c\u201d\u201e\u2018\u2019]": 'use straight quotes (")',
    r"=\s*[-+]?[\d.]+,\d": "write numbers with a decimal point and no thousands separator",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on both sides of a decimal point",
    r'=\s*"[^"]*\\': "write paths with / or in single quotes",
    r"^\s*[\w.]+\s*:": 'write key = value, with "="',
    r"^[^=]*([,;\t][^=,;\t]+){2}$": "if this is a table of agents, give it a name that ends in .csv",
    r"=\s*([\d.]*[A-Za-z(][^\"=]*)$": "put text, formulas and durations in double quotes",
}


def read_toml(path: Path) -> dict[str, Any]:
    # Web pages and word processors indent with no-break spaces.
    text = read_text(path).replace("\xa0", " ")
    try:
        values = tomli.loads(text)
        repr(values)  # a message may have to show any of them
    except tomli.TOMLDecodeError as error:
        raise InputError(_explain(error)) from None
    except RecursionError:
        raise InputError("not valid TOML: its keys or brackets nest too deeply") from None
    except ValueError:  # Python refuses to read or print a whole number of thousands of digits
        raise InputError("not valid TOML: a number is too long") from None
    return values


def _explain(error: tomli.TOMLDecodeError) -> str:
    cause, line = error.msg[:120], error.doc.split("\n")[error.lineno - 1][:200]
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        fix = "; it is given twice"
    else:
        fix = next((f"; {fix}" for pattern, fix in _FIXES.items() if re.search(pattern, line)), "")
    return f"line {error.lineno}, column {error.colno}: not valid TOML: {cause[0].lower()}{cause[1:]}{fix}"
