"""Reads a file as text with plain newlines, whatever its encoding and line endings."""

import math
import os
import re
import stat
from pathlib import Path

from charset_normalizer import from_bytes

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import InputError

# Left to choose among all code pages, the library garbles short Western files. Latin-1 reads any bytes, so a
# comment in another code page does no harm.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


def read_text(path: Path, most_bytes: int = limits.FILE_BYTES) -> str:
    raw = _read_bytes(path, most_bytes)
    for start, what in _NOT_TEXT.items():
        if raw.startswith(start):
            raise InputError(f"the file is {what}")
    # The library ranks its readings by how much they look like prose, which tables and settings don't. So
    # none is dropped for its looks, and valid UTF-8 wins.
    readings = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    text = str(max(readings, key=lambda reading: reading.encoding == "utf_8" and b"\0" not in raw))
    # DOS tools end a file with Ctrl-Z, and joining files leaves byte-order marks in the middle.
    text = re.sub(r"\r\r\n|\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line}: binary data; this is not a text file, or it is damaged UTF-16")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def _read_bytes(path: Path, most: int) -> bytes:
    try:
        # Checked before opening, because opening a pipe waits for a writer.
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError("this is a folder; name a file in it")
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a pipe or a device; save its contents to a file and name that")
        if status.st_size <= most:
            with open(path, "rb") as file:
                raw = file.read(most + 1)
            if len(raw) <= most:
                return raw
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"can't be read: {error.strerror}") from None
    except ValueError:
        raise InputError("this is not a valid path") from None
    raise InputError(f"the file is larger than the limit of {most // 2**20} MiB")
