"""The syntax of a formula's smooths and random effects: `s(x)` and `(1 | g)`.

Both are sums of basis functions whose weights have a normal prior with a learned variance. They are taken out
of the formula before formulaic sees it. Their own parts go through the same checked parser as any term.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchst.data.design.expression import Column, Constant, Operation, call_arguments, parse_expression, walk
from torchst.data.design.expression_values import Evaluator
from torchst.data.design.formula_tokens import Token
from torchst.errors import ModelError, check_choices
from torchst.limits import MOST_RANDOM_TERMS, MOST_SMOOTH_SIZE

TOO_MANY = f"A formula may have up to {MOST_RANDOM_TERMS} smooths and random effects."
_PLUS = Token("operator", "+")
_MINUS = Token("operator", "-")
_BAR = Token("operator", "|")
_COLON = Token("operator", ":")
_SLASH = Token("operator", "/")
_DEPTH_CHANGE = {"(": 1, "[": 1, ")": -1, "]": -1}
_SMOOTH_OPTIONS = ("k", "cyclic", "by", "bs")
_SMOOTH_BASES = ("tp", "cr", "cc")


@dataclass(frozen=True)
class Smooth:
    """A term `s(x)`.

    Attributes:
        covariate: The standard spelling of x, which may be an expression such as "log(depth)".
        size: mgcv's k, if it is given.
        period: The length of the cycle, if there is one.
        by: The column that multiplies the curve, or the factor whose levels have a curve each.
        on_knots: Whether it is a cubic spline on k knots, and not a thin plate spline.
    """

    covariate: str
    size: int | None = None
    period: float | None = None
    by: str | None = None
    on_knots: bool = False

    @property
    def name(self) -> str:
        """Such as "s(depth)" or "s(depth):year"."""
        return _storable(f"s({self.covariate})" + (f":{self.by}" if self.by else ""))

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [*_columns_in(self.covariate), *filter(None, [self.by])]

    def unpenalised(self, plain: list[Token]) -> list[Token]:
        """The ordinary terms for the part that no smoothing removes, each after a plus.

        Args:
            plain: The formula's other tokens. If x is among them, its own coefficient is the curve's slope.
        """
        same = [token for token in plain if _spelling(token) == self.covariate]
        line = same[0] if same else Token("line", self.covariate)
        if self.by is None:
            return [] if self.period else [_PLUS, line]
        by = Token("column", self.by)
        return [_PLUS, by] if self.period else [_PLUS, by, _PLUS, line, _COLON, by]


@dataclass(frozen=True)
class Grouped:
    """A term `(x | g)`.

    Attributes:
        covariates: The text on the left of the bar.
        groups: The columns whose values together make a group.
        correlated: False for `||`, under which each term on the left is independent of the others.
    """

    covariates: str
    groups: tuple[str, ...]
    correlated: bool


def split_random_terms(tokens: list[Token]) -> tuple[list[Token], list[Smooth], list[Grouped]]:
    """The tokens of the ordinary terms, with each smooth's straight line among them, and the random terms.

    Example:
        >>> from torchst.data.design.formula_tokens import tokenize
        >>> plain, smooths, grouped = split_random_terms(list(tokenize("a + s(b, cyclic=7) + (1 | c/d)")))
        >>> [token.text for token in plain], smooths[0].name, [one.groups for one in grouped]
        (['a'], 's(b)', [('c',), ('c', 'd')])
    """
    plain: list[Token] = []
    smooths: list[Smooth] = []
    grouped: list[Grouped] = []
    for sign, summand in _summands(tokens):
        is_smooth = len(summand) == 1 and summand[0].kind == "expression" and summand[0].text.startswith("s(")
        if sign == [_MINUS] or not (is_smooth or _is_grouped(summand)):
            plain += [*sign, *summand]
        elif is_smooth:
            smooths.append(_smooth(summand[0].text))
        else:
            grouped += _grouped(summand[1:-1])
        if len(smooths) + len(grouped) > MOST_RANDOM_TERMS:
            raise ModelError(TOO_MANY)
    if not (smooths or grouped):
        return tokens, [], []
    lines = [token for smooth in smooths for token in smooth.unpenalised(plain)]
    return plain + lines or [Token("number", "1")], list(dict.fromkeys(smooths)), list(dict.fromkeys(grouped))


def group_name(groups: tuple[str, ...], slopes: list[str]) -> str:
    """The name of a random effect: "g", or "g.x" for one with the slopes of x and no intercept."""
    return _storable(".".join(filter(None, [":".join(groups), "+".join(slopes)])))


def _summands(tokens: list[Token]) -> Iterator[tuple[list[Token], list[Token]]]:
    """The pieces between the signs that lie outside all brackets, each with the sign before it, if any."""
    sign: list[Token] = []
    summand: list[Token] = []
    for token, depth in _with_depths(tokens):
        if depth == 0 and token in (_PLUS, _MINUS):
            yield sign, summand
            sign, summand = [token], []
        else:
            summand.append(token)
    yield sign, summand


def _with_depths(tokens: list[Token]) -> Iterator[tuple[Token, int]]:
    """Each token, with the number of brackets that are open after it."""
    depth = 0
    for token in tokens:
        depth += _DEPTH_CHANGE.get(token.text, 0) if token.kind == "operator" else 0
        yield token, depth


def _is_grouped(summand: list[Token]) -> bool:
    """Whether one pair of brackets holds it all, with a bar directly inside."""
    inside = list(_with_depths(summand))
    return (_BAR, 1) in inside and all(depth > 0 for _, depth in inside[:-1]) and inside[-1][1] == 0


def _grouped(tokens: list[Token]) -> list[Grouped]:
    """The terms for what lies between the brackets. `a/b` gives one for a, and one for a:b."""
    bar = tokens.index(_BAR)
    left, right = tokens[:bar], tokens[bar + 1 :]
    correlated = right[:1] != [_BAR]
    right = right if correlated else right[1:]
    names, joins = right[::2], right[1::2]
    is_valid = len(names) == len(joins) + 1 and all(name.kind == "column" for name in names)
    if not (left and is_valid and set(joins) <= {_COLON, _SLASH}):
        raise ModelError(
            f"Cannot parse the random effect ({' '.join(token.text for token in tokens)}). Write terms, a "
            "bar and a column, as in (1 | g) or (0 + x | g). For several, write (1 | a:b) or (1 | a/b)."
        )
    if len(names) > MOST_RANDOM_TERMS:
        raise ModelError(f"A random effect may be grouped by up to {MOST_RANDOM_TERMS} columns.")
    columns = [name.text for name in names]
    ends = [place + 1 for place, join in enumerate([*joins, _SLASH]) if join == _SLASH]
    covariates = " ".join(map(_written, left))
    return [Grouped(covariates, tuple(columns[:end]), correlated) for end in ends]


def _smooth(text: str) -> Smooth:
    arguments, options = call_arguments(text)
    if len(arguments) != 1 or not _columns_in(arguments[0]):
        raise ModelError(
            f"s() takes one covariate and named options, as in s(depth, k=20), not {text}. For a surface "
            "over the map, give the model an effect with a Matern kernel."
        )
    check_choices("option of s():", options, _SMOOTH_OPTIONS)
    size, period, basis = (_constant(options.get(option, "None")) for option in ("k", "cyclic", "bs"))

    if "k" in options and not (type(size) is int and 3 <= size <= MOST_SMOOTH_SIZE):
        raise ModelError(f"In {text}, k must be a whole number from 3 to {MOST_SMOOTH_SIZE}.")
    if "bs" in options and basis not in _SMOOTH_BASES:
        raise ModelError(
            f"In {text}, bs must be 'tp', 'cr' or 'cc'. For a random effect, write a term such as (1 | g)."
        )
    is_length = isinstance(period, int | float) and not isinstance(period, bool) and 0 < period < math.inf
    if ("cyclic" in options or basis == "cc") and not is_length:
        raise ModelError(f"{text} needs the length of its cycle, as in s(week, cyclic=52).")
    by = parse_expression(options["by"])[1] if "by" in options else None
    if not isinstance(by, Column | None):
        raise ModelError(f"In {text}, `by` must be the name of a column.")
    return Smooth(arguments[0], size, period, by.name if by else None, basis == "cr")


def _constant(text: str) -> Any:
    """The value of a constant such as `2 * pi`, or None if it has none."""
    node = parse_expression(text)[1]
    if isinstance(node, Constant):
        return node.value
    try:
        return Evaluator()(node, {}) if isinstance(node, Operation) else None
    except (ArithmeticError, KeyError, TypeError, ValueError):
        return None


def _columns_in(expression: str) -> list[str]:
    return [node.name for node in walk(parse_expression(expression)[1]) if isinstance(node, Column)]


def _written(token: Token) -> str:
    """Text that gives the token again."""
    if token.kind == "column":
        return token.text if re.fullmatch(r"[^\W\d]\w*", token.text) else f"`{token.text}`"
    return f"{{{token.text}}}" if token.kind == "expression" else token.text


def _spelling(token: Token) -> str | None:
    """The standard spelling of a factor."""
    if token.kind == "column":
        return parse_expression(f"`{token.text}`")[0]
    return parse_expression(token.text)[0] if token.kind == "expression" else None


def _storable(name: str) -> str:
    """netCDF allows no slash in the name of a variable."""
    return name.replace("/", "÷")
