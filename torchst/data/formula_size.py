"""Checks that a formula is small enough to expand and evaluate, made before either is tried."""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from operator import add, mul, sub, truediv
from typing import Any

from torchst.errors import ModelError
from torchst.limits import MOST_CONSTANT, MOST_FORMULA_LENGTH, MOST_NESTING, MOST_TERMS, too_deep

_BASES = ("poly", "bs", "cr", "cc")
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: add,
    ast.Sub: sub,
    ast.Mult: mul,
    ast.Div: truediv,
    ast.Pow: pow,
}


def check_text(text: str) -> None:
    """Products and powers of sums multiply the number of terms."""
    if len(text) > MOST_FORMULA_LENGTH:
        raise ModelError(
            f"A formula may have {MOST_FORMULA_LENGTH:,} characters, and this has {len(text):,}."
        )
    plain = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", text)
    plain = re.sub(r"(\*\*|\^)\s*\(\s*(\d+)\s*\)", r"\1\2", plain)
    depth = 0
    for bracket in re.findall(r"[][(){}]", plain):
        depth += 1 if bracket in "([{" else -1
        if depth > MOST_NESTING:
            raise ModelError(too_deep("The formula"))
    _most_terms(iter(re.findall(r"\*\*|[\w.]+\s*\(|[\w.]+|\S", plain)))


def _most_terms(tokens: Iterator[str], in_python: bool = False) -> int:
    """An upper bound for the tokens up to their closing bracket."""
    total, product, last, operator = 0, 1, 0, "+"
    for token in tokens:
        if token in ")]}":
            break
        if token in ("+", "-", "~", "|", "*", ":", "/", "%", "**", "^"):
            operator = token
            continue
        opens = token[-1] in "([{"
        inner = _most_terms(tokens, in_python or token != "(") if opens else 1
        size = inner if token == "(" else 1
        if in_python:
            continue
        if operator in ("**", "^"):
            # formulaic goes through every ordered choice before it drops the repeats.
            power = int(token) if token.isdecimal() and len(token) < 4 else 100
            last = (
                min(last**power, 2**last - 1)
                if max(last, 2) ** power <= 100 * MOST_TERMS
                else 100 * MOST_TERMS
            )
        elif operator in ("+", "-", "~", "|"):
            total, product, last = total + (product * (last + 1) - 1), 1, size
        elif operator == ":":
            last *= size
        elif operator == "*":
            product, last = product * (last + 1), size
        else:
            last += size
        if total + product * (last + 1) - 1 > MOST_TERMS:
            raise ModelError(f"The formula could expand to more than {MOST_TERMS:,} terms.")
    return total + product * (last + 1) - 1


def check_constants(node: ast.AST, depth: int = 0) -> float | None:
    """The size of a constant, or None if a column enters. Python's integers, text and lists have no bound."""
    if depth > 5 * MOST_NESTING:
        raise ModelError(
            "A term of the formula has too many operations. Compute it as a column of the table."
        )
    children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr | ast.keyword)]
    sizes = [check_constants(child, depth + 1) for child in children]
    if (value := _value(node)) is not None:
        return abs(value)
    if _is_identity(node):
        return sizes[1]
    if isinstance(node, ast.BinOp):
        if _is_sequence(node) and not isinstance(node.op, ast.Add):
            raise ModelError(f"A formula does arithmetic only on numbers, not in {ast.unparse(node)!r}.")
        left, right = sizes
        if left is None or right is None:
            return None
        grows = isinstance(node.op, ast.Pow | ast.LShift)
        if grows and right > math.log(MOST_CONSTANT) / math.log(max(left, 2)):
            raise ModelError(f"The constant {ast.unparse(node)} in the formula is too large.")
        return (
            max(left, 2) ** right * (left if isinstance(node.op, ast.LShift) else 1)
            if grows
            else min(MOST_CONSTANT, max(left * right, left + right))
        )
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _BASES and _width(node) > MOST_TERMS:
        raise ModelError(f"{ast.unparse(node.func)} may have up to {MOST_TERMS:,} columns.")
    return (
        sizes[0]
        if isinstance(node, ast.UnaryOp | ast.keyword)
        else 1
        if isinstance(node, ast.Compare)
        else None
    )


def _value(node: ast.AST) -> float | None:
    """What plain arithmetic on numbers gives. It is tried in floats first, which overflow at once."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, int | float) else None
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return None if (inner := _value(node.operand)) is None else -inner
    if not (isinstance(node, ast.BinOp) and (apply := _ARITHMETIC.get(type(node.op)))):
        return None
    if (left := _value(node.left)) is None or (right := _value(node.right)) is None:
        return None
    with suppress(OverflowError, ZeroDivisionError):
        if isinstance(rough := apply(float(left), float(right)), float) and abs(rough) <= MOST_CONSTANT:
            return apply(left, right)
    return None


def _is_identity(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and len(node.args + node.keywords) == 1
    )


def _is_sequence(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp | ast.keyword) or _is_identity(node):
        return any(map(_is_sequence, ast.iter_child_nodes(node)))
    return isinstance(node, ast.List | ast.Tuple) or isinstance(getattr(node, "value", 0), str | bytes)


def _width(call: ast.Call) -> float:
    """At least the columns of a polynomial or a spline."""
    counts = [*call.args[1:2], *(named.value for named in call.keywords if named.arg in ("df", "degree"))]
    return max((check_constants(count) or 1 for count in counts), default=1)


def most_columns(terms: Any, levels: Mapping[str, int]) -> int:
    """The columns that the factors with these numbers of levels give, at most."""

    def width(factor: Any) -> int:
        return levels.get(re.sub(r"^C\(`?([^`,)]*).*", r"\1", factor.expr), 1)

    return sum(math.prod(map(width, term.factors)) for term in terms)
