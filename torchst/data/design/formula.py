"""The syntax of model formulas.

Formulas come from configs and saved fits too, so none of their text runs as code. Each factor is parsed once
into a checked tree. formulaic expands the operators between them, and sees a numbered word for each factor.
"""

import copy
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import formulaic
from formulaic.parser.types import Factor, Term

from torchst.data.design import formula_size
from torchst.data.design.expression import Call, Column, Node, Pi, parse_expression, walk
from torchst.data.design.formula_tokens import QUOTED, Token, tokenize
from torchst.data.design.random_terms import TOO_MANY, Grouped, group_name, split_random_terms
from torchst.data.design.response import LOG_BASES, Response
from torchst.errors import ModelError
from torchst.limits import MOST_RANDOM_TERMS

_BAR_ADVICE = "A random effect is a term of its own in the model's formula, in brackets: y ~ x + (1 | g)."


class _Parsed(NamedTuple):
    """A factor, and its name among the coefficients."""

    name: str
    node: Node


class Terms:
    """The parsed right side of a formula.

    Args:
        text: Such as "a * C(b) + offset(log(area))".

    Attributes:
        terms: The terms that have coefficients. formulaic looks up each of their factors by its name.
        factors: The tree of each of those factors, by that name.
        offsets: The tree of each offset, by its text.
        columns: For each column that is used, whether it appears only as `C(column)`.

    Example:
        >>> parsed = Terms("a * C(b) + offset(log(area))")
        >>> parsed.terms
        1 + a + C(b) + a:C(b)
        >>> parsed.columns
        {'a': False, 'b': True, 'area': False}
    """

    def __init__(self, text: str) -> None:
        self.text = self.terms_text = text.strip()
        formula_size.check_length(text)
        tokens = list(tokenize(self.text))
        formula_size.check_expansion(tokens)
        tokens = self._ordinary(tokens)
        if Token("operator", "|") in tokens:
            raise ModelError(f"A bar is out of place in {self.text!r}. {_BAR_ADVICE}")
        outline, parsed = _outline(tokens)
        expanded = self._expand(outline, parsed)
        used = [factor.expr for term in expanded for factor in term.factors]
        names = _distinct_names(used, parsed)

        self.factors: dict[str, Node] = {}
        self.offsets: dict[str, Node] = {}
        with_coefficients = []
        for term in expanded:
            trees = {names[one.expr]: parsed[one.expr].node for one in term.factors if one.expr in parsed}
            if _is_offset_term(trees, n_factors=len(term.factors)):
                self.offsets |= trees
                continue
            self.factors |= trees
            with_coefficients.append(
                Term(Factor(names[one.expr], eval_method=one.eval_method) for one in term.factors)
            )
        self.terms = formulaic.SimpleFormula(with_coefficients)
        self.columns = columns_of(parsed[word].node for word in dict.fromkeys(used) if word in parsed)

    @property
    def offset_columns(self) -> set[str]:
        """The columns that appear in offsets alone."""
        return self.columns.keys() - columns_of(self.factors.values()).keys()

    @property
    def pi_is_column(self) -> bool:
        """Whether `pi` is a factor by itself, which makes it that column throughout."""
        return Column("pi") in self.factors.values()

    @property
    def computes_with_pi(self) -> bool:
        """Whether an expression holds the bare name `pi`."""
        trees = [*self.factors.values(), *self.offsets.values()]
        return any(isinstance(node, Pi) for tree in trees for node in walk(tree))

    def _ordinary(self, tokens: list[Token]) -> list[Token]:
        """The tokens of the terms that have coefficients or are offsets."""
        return tokens

    def _expand(self, outline: str, parsed: dict[str, _Parsed]) -> formulaic.SimpleFormula:
        """The terms that the operators give, with words for factors."""
        try:
            expanded = formulaic.Formula(outline)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            first_line = str(error).partition("\n")[0]
            reason = re.sub(r"factor_\d+", lambda word: parsed[word[0]].name, first_line)
            raise ModelError(f"Cannot parse the terms {self.text!r}: {reason}") from error
        except Exception as error:  # Misplaced operators end in errors of many other kinds.
            raise ModelError(f"Cannot parse the terms {self.text!r}: an operator is out of place.") from error
        if not isinstance(expanded, formulaic.SimpleFormula):
            raise ModelError(f"The terms {self.text!r} have several parts.")
        return expanded


class RandomEffect(NamedTuple):
    """The terms on the left of a bar, whose weights are correlated, and the columns on its right."""

    covariates: Terms
    groups: tuple[str, ...]

    @property
    def text(self) -> str:
        """What lies between its brackets."""
        return f"{self.covariates.text} | {':'.join(self.groups)}"

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [*self.covariates.columns, *self.groups]


class Formula(Terms):
    """A whole formula, with its `response`.

    Attributes:
        smooths, random_effects: The terms `s(x)` and `(x | g)`, by name. The members of `Terms` leave them
            out, but for the straight line of each smooth.

    Example:
        >>> Formula("log(y + 1) ~ a").response
        Response(column='y', transform='log', shift=1.0)
        >>> Formula("y ~ s(depth) + (x || vessel)").random_names
        ['s(depth)', 'vessel', 'vessel.x']
    """

    def __init__(self, text: str) -> None:
        tildes = []
        if isinstance(text, str):
            formula_size.check_length(text)
            tildes = [found.start() for found in re.finditer(rf"{QUOTED}|~", text) if found[0] == "~"]
        if len(tildes) != 1:
            raise ModelError(f"A formula is text with one '~', such as 'y ~ x' or 'y ~ 1', not {text!r}.")
        self.response = _response(text[: tildes[0]].strip())
        super().__init__(text[tildes[0] + 1 :])
        self.text = text
        if self.response.column in self.all_columns:
            raise ModelError(f"The response {self.response.column!r} is also on the right of {text!r}.")

    @property
    def random_names(self) -> list[str]:
        """The names of the smooths and the random effects."""
        return [*self.smooths, *self.random_effects]

    @property
    def random_columns(self) -> list[str]:
        """The columns that the smooths and the random effects read."""
        of_smooths = [column for smooth in self.smooths.values() for column in smooth.columns]
        return of_smooths + [column for effect in self.random_effects.values() for column in effect.columns]

    @property
    def all_columns(self) -> list[str]:
        """The columns on the right side, those of smooths and random effects included."""
        return list(dict.fromkeys([*self.columns, *self.random_columns]))

    def _ordinary(self, tokens: list[Token]) -> list[Token]:
        ordinary, smooths, grouped = split_random_terms(tokens)
        effects = [named for one in grouped for named in _random_effects(one)]
        counts = Counter([*(smooth.name for smooth in smooths), *(name for name, _ in effects)])
        for name, count in counts.items():
            if count > 1:
                raise ModelError(
                    f"Two terms of {self.text!r} are both the effect {name!r}. Keep one. A random slope "
                    "with no intercept of its own is (0 + x | g)."
                )
        if counts.total() > MOST_RANDOM_TERMS:
            raise ModelError(TOO_MANY)
        self.smooths = {smooth.name: smooth for smooth in smooths}
        self.random_effects = dict(effects)
        return ordinary


def _random_effects(grouped: Grouped) -> Iterator[tuple[str, RandomEffect]]:
    """The named effects of a term: one, or under `||` one for each term on its left."""
    whole = Terms(grouped.covariates)
    if whole.offsets or not len(whole.terms):
        raise ModelError(f"A random effect needs 1 or covariates before its bar, not {whole.text!r}.")
    parts = [list(whole.terms)] if grouped.correlated else [[term] for term in whole.terms]
    for terms in parts:
        names = [":".join(factor.expr for factor in term.factors) for term in terms]
        covariates = whole if grouped.correlated else _only(whole, terms)
        yield (
            group_name(grouped.groups, [] if "1" in names else names),
            RandomEffect(covariates, grouped.groups),
        )


def _only(whole: Terms, terms: list[Term]) -> Terms:
    """Some of the terms, with the factors and columns that they need."""
    part = copy.copy(whole)
    part.terms = formulaic.SimpleFormula(terms)
    used = {factor.expr for term in terms for factor in term.factors}
    part.factors = {name: tree for name, tree in whole.factors.items() if name in used}
    part.columns = columns_of(part.factors.values())
    return part


def columns_of(trees: Iterable[Node]) -> dict[str, bool]:
    """For each column in some trees, whether it appears only as `C(column)`."""
    columns: dict[str, bool] = {}
    for tree in trees:
        for node in walk(tree):
            if isinstance(node, Column):
                columns[node.name] = columns.get(node.name, True) and node.categorical
    return columns


def _outline(tokens: list[Token]) -> tuple[str, dict[str, _Parsed]]:
    """The text with a word such as `factor_0` for each distinct factor, and the factor of each word."""
    pieces = []
    words: dict[tuple[str, type], str] = {}
    parsed: dict[str, _Parsed] = {}
    for kind, piece in tokens:
        if kind in ("operator", "number"):
            pieces.append(piece)
            continue
        factor = _factor(kind, piece)
        word = words.setdefault((factor.name, type(factor.node)), f"factor_{len(words)}")
        parsed[word] = factor
        pieces.append(word)
    return " ".join(pieces), parsed


def _factor(kind: str, text: str) -> _Parsed:
    if kind == "column":
        return _Parsed(text, Column(text))
    if kind == "line":
        return _Parsed(f"s({text})", parse_expression(f"center({text})")[1])
    return _Parsed(*parse_expression(text))


def _distinct_names(used: list[str], parsed: dict[str, _Parsed]) -> dict[str, str]:
    """The name of each word or number. A column that is named like another factor gains backticks."""
    names = {word: parsed[word].name if word in parsed else word for word in used}
    counts = Counter(names.values())
    for word, name in names.items():
        if counts[name] > 1 and word in parsed:
            names[word] = f"`{name}`" if isinstance(parsed[word].node, Column) else name
    return names


def _is_offset_term(factors: dict[str, Node], n_factors: int) -> bool:
    """Whether a term is an offset. One that only holds an offset somewhere is refused."""
    for name, tree in factors.items():
        if _is_offset(tree):
            if n_factors > 1:
                raise ModelError(f"{name} cannot be part of an interaction.")
            return True
        if any(map(_is_offset, walk(tree))):
            raise ModelError(f"offset(...) must be a term of its own, not inside {name}.")
    return False


def _is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "offset"


def _response(text: str) -> Response:
    name = r"(?:`(?P<quoted>[^`]+)`|(?P<plain>[^\W\d][\w.]*))"
    shift = r"(?:\s*\+\s*(?P<shift>(?:\d++\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))?"
    transforms = "|".join(["sqrt", "log1p", "freeman_tukey", *LOG_BASES])
    match = re.fullmatch(name, text) or re.fullmatch(
        rf"(?:np\.)?(?P<f>{transforms})\(\s*{name}{shift}\s*\)", text
    )
    if not match:
        raise ModelError(
            f"The response {text!r} must be one column: y, sqrt(y), log(y), log2(y), log10(y), log1p(y), "
            "freeman_tukey(y), "
            "or one of those with a constant added, as in log(y + 0.5). Names with spaces need backticks."
        )
    parts = match.groupdict()
    column = parts["quoted"] or parts["plain"]
    transform = parts.get("f")
    added = float(parts.get("shift") or 0)
    return Response(column, "log", added + 1) if transform == "log1p" else Response(column, transform, added)
