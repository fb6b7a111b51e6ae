"""Decoding of text files."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from torchst.data.tables.archives import Source, find_source
from torchst.data.tables.code_pages import decode_by_guess
from torchst.errors import DataError, DataWarning, warn

ENCODING_REMEDY = ", or give its encoding, such as encoding='cp1250'"
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
# A line that is a comment, or the end of one where no quotation mark could make it part of a value.
_COMMENT = re.compile(r"^[ \t]*#.*|[ \t]#[^\"'#\n]*$", re.MULTILINE)


def read_text(path: str | Path) -> str:
    """A file's text with plain newlines. The file may be compressed.

    A code page is guessed if need be, with a warning unless only comments depend on it.
    """
    source = find_source(path)
    text, guess = decode(source, None, "")
    if guess is not None:
        warn_of_guess(source, guess, _COMMENT.sub("", text).split("\n"), "")
    return text


def decode(source: Source, encoding: str | None, remedy: str) -> tuple[str, str | None]:
    """The text, and the code page if it had to be guessed.

    Args:
        source: The file.
        encoding: Its encoding, unless its first bytes show another. By default UTF-8, if that fits.
        remedy: What else the user can do about a wrong encoding, to follow "save the file as UTF-8".
    """
    raw = source.read()
    codec = _marked_encoding(raw) or encoding or "utf-8"
    guess = None
    try:
        text = raw.decode(codec)
    except LookupError as error:
        raise DataError(f"Unknown encoding {codec!r}.") from error
    except UnicodeDecodeError as error:
        if encoding is not None or codec != "utf-8" or _CONTROL_BYTE.search(raw):
            line = raw.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{str(source)!r} is not {codec} text: line {line} has the byte {raw[error.start]:#04x}. "
                f"Save the file as UTF-8{remedy}."
            ) from error
        text, guess = decode_by_guess(raw.removeprefix(codecs.BOM_UTF8))
    # Names that look alike must be alike: accents get one encoding, and no-break spaces become spaces.
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guess


def warn_of_guess(source: Source, code_page: str, used: Iterable[str], remedy: str) -> None:
    """Warn if any of the `used` text depends on the guessed code page. All of them agree on ASCII.

    Args:
        source: The file.
        code_page: The guess.
        used: The texts that were taken from the file.
        remedy: What follows "save the file as UTF-8" in the message.
    """
    example = next((text for text in used if not text.isascii()), None)
    if example is not None:
        warn(
            f"{str(source)!r} is not UTF-8, so its encoding is taken to be the code page {code_page}, which "
            f"gives {example.strip()[:60]!r}. If that is wrong, save the file as UTF-8{remedy}.",
            DataWarning,
        )


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if len(raw) >= 2 and (raw[0] == 0) != (raw[1] == 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None
