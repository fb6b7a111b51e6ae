"""Decoding of text files."""

import codecs
import os
import unicodedata
from pathlib import Path

from torchst.errors import DataError, StorageError
from torchst.limits import require_room

# The bytes, the text and its cleaned copy are in memory together.
_BYTES_PER_BYTE = 3
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: str | Path, encoding: str | None = None, remedy: str = "") -> str:
    """A file's text with plain newlines. It is UTF-8 unless its bytes or `encoding` say otherwise."""
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            require_room(
                f"Reading {str(path)!r}", _BYTES_PER_BYTE * size, "Cut it down first.", error=DataError
            )
            raw = file.read()
    except OSError as error:
        raise StorageError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    encoding = _marked_encoding(raw) or encoding or "utf-8"
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise DataError(f"Unknown encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{str(path)!r} is not {encoding} text: line {line} has the byte {raw[error.start]:#04x}. "
            f"Save the file as UTF-8{remedy}."
        ) from error
    # Names that look alike must be alike: accents get one encoding, and no-break spaces become spaces.
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if len(raw) >= 2 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None
