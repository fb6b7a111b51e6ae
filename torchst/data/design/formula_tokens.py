"""Splitting the right side of a formula into its factors and the operators between them."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from torchst.errors import ModelError
from torchst.limits import MOST_NESTING, too_deep

# A name in backticks, or text in quotes. No character inside one has any other meaning.
QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*+'|"(?:\\.|[^"\\])*+\""""

_INSIDE_BRACKETS = re.compile(rf"{QUOTED}|.", re.DOTALL)
_TOKEN = re.compile(
    r"""
    (?P<space>\s+)
    | (?P<operator>\*\s*\*|%in%|[-+*/:^~|()\[\]])
    | (?P<number>[0-9.]++(?!\w))
    | (?P<call>[\w.]++\()
    | (?P<braces>\{)
    | (?P<name>[\w.]+|`[^`]+`)
    """,
    re.VERBOSE,
)


class Token(NamedTuple):
    """One piece of a formula. A column's `text` is its name, without backticks.

    A "line" is never written: it stands for the straight part of a smooth, and its `text` is the covariate.
    """

    kind: Literal["operator", "number", "column", "expression", "line"]
    text: str


def tokenize(text: str) -> Iterator[Token]:
    """The tokens of the right side of a formula. A call, or anything in braces, is one expression.

    Example:
        >>> [token.text for token in tokenize("0 + `max temp`:log(a + 1)")]
        ['0', '+', 'max temp', ':', 'log(a + 1)']
    """
    start = 0
    while start < len(text):
        found = _TOKEN.match(text, start)
        if found is None:
            raise ModelError(
                f"Cannot parse the terms {text!r}: {text[start]!r} is out of place. "
                "Put an unusual column name between two backticks."
            )
        end = found.end()
        match found.lastgroup:
            case "operator":
                yield Token("operator", "".join(found[0].split()))
            case "number":
                yield Token("number", found[0])
            case "name":
                yield Token("column", found[0].strip("`"))
            case "call":
                end = _end_of_brackets(text, opening=end - 1)
                yield Token("expression", text[start:end])
            case "braces":
                end = _end_of_brackets(text, opening=start)
                yield Token("expression", text[start + 1 : end - 1])
        start = end


def _end_of_brackets(text: str, opening: int) -> int:
    """The position just after the bracket that closes the one at `opening`."""
    depth = 0
    for piece in _INSIDE_BRACKETS.finditer(text, opening):
        if piece[0] in ("(", "[", "{"):
            depth += 1
        elif piece[0] in (")", "]", "}"):
            depth -= 1
        elif piece[0] in ("`", "'", '"'):
            raise ModelError(f"Cannot parse the terms {text!r}: a {piece[0]} is never closed.")
        if depth > MOST_NESTING:
            raise ModelError(too_deep("The formula"))
        if depth == 0:
            return piece.end()
    raise ModelError(f"Cannot parse the terms {text!r}: a bracket is never closed.")
