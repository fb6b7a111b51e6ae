"""One factor of a formula, such as `log(a + 1)`, as a checked tree.

Python's parser reads the text once, and nothing is ever compiled to code. The tree is rebuilt from the
kinds of node below, which can hold only the operators and functions that this file lists.
"""

import ast
import hashlib
import keyword
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from torchst.data.design import formula_size
from torchst.data.design.formula_tokens import QUOTED
from torchst.errors import ModelError, unknown

_MATHS = ["abs", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sin", "sqrt", "tanh"]
_CONTRAST_NAMES = ["Diff", "Helmert", "Poly", "Sum", "Treatment"]
_CONTRASTS = {name: TRANSFORMS[name] for name in _CONTRAST_NAMES} | {
    f"contr.{name.lower()}": getattr(TRANSFORMS["contr"], name.lower()) for name in _CONTRAST_NAMES
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("C", "I", "center", "scale", "poly", "bs", "cr", "cc")},
    "offset": TRANSFORMS["I"],
    **{name: getattr(np, name) for name in _MATHS},
    **_CONTRASTS,
    **{f"np.{name}": getattr(np, name) for name in _MATHS},
}
_SMOOTH_STANDS_ALONE = (
    "A smooth must be a term of its own in the model's formula, added with a plus. For a curve that depends "
    "on another column, write s(x, by=column)."
)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Column:
    """A column of the table. It is `categorical` as a direct argument of `C`."""

    name: str
    categorical: bool = False


@dataclass(frozen=True)
class Constant:
    """A number, text, None, or a kind of contrast."""

    value: Any


@dataclass(frozen=True)
class Pi:
    """The bare name `pi`, which a column may also have. `np.pi` is always the number."""


@dataclass(frozen=True)
class Items:
    """A list or a tuple, which `container` makes."""

    container: type
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Operation:
    """An operator, applied to one or two operands."""

    apply: Callable[..., Any]
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    """A call of one of `FUNCTIONS`, written as `text`. Its last operands are passed as the `keywords`."""

    function: str
    operands: tuple["Node", ...]
    keywords: tuple[str, ...]
    text: str


Node = Column | Constant | Pi | Items | Operation | Call


def parse_expression(text: str) -> tuple[str, Node]:
    """The standard spelling of an expression, which names its coefficients, and its checked tree.

    Example:
        >>> parse_expression("log( `a`+`b c` )")[0]
        'log(a + `b c`)'
    """
    with _parsing(text) as syntax:
        return ast.unparse(syntax), _checked(syntax)


def call_arguments(text: str) -> tuple[list[str], dict[str, str]]:
    """The text of a call's arguments, by position and by name. Each has yet to pass `parse_expression`.

    Example:
        >>> call_arguments("s(log( a ), k=5)")
        (['log(a)'], {'k': '5'})
    """
    with _parsing(text) as syntax:
        if not (isinstance(syntax, ast.Call) and isinstance(syntax.func, ast.Name)):
            raise ModelError(_SMOOTH_STANDS_ALONE)
        named = {str(one.arg): ast.unparse(one.value) for one in syntax.keywords}
        if len(named) < len(syntax.keywords):
            raise ModelError(f"{text} has the same argument twice.")
        return [ast.unparse(argument) for argument in syntax.args], named


@contextmanager
def _parsing(text: str) -> Iterator[ast.expr]:
    """The syntax of an expression of modest size. Any failure to read it becomes a `ModelError`."""
    try:
        syntax = _syntax(text)
        formula_size.check_expression(syntax)
        yield syntax
    except ModelError:
        raise
    except (SyntaxError, ValueError) as error:
        raise ModelError(
            f"Cannot parse {text!r} in the formula. Names with spaces need backticks."
        ) from error
    except (RecursionError, MemoryError) as error:
        raise ModelError(formula_size.TOO_MANY_OPERATIONS) from error


def walk(node: Node) -> Iterator[Node]:
    """A node and all those below it, from left to right."""
    yield node
    if isinstance(node, Items | Operation | Call):
        for operand in node.operands:
            yield from walk(operand)


def _syntax(text: str) -> ast.expr:
    """Python's syntax tree, in which an unusual name keeps its backticks."""
    # No text holds its own digest, so a stand-in cannot be mistaken for a name that the user wrote.
    prefix = "_" + hashlib.sha256(text.encode()).hexdigest()[:20]
    names: dict[str, str] = {}

    def stand_in(quoted: re.Match[str]) -> str:
        if not quoted[0].startswith("`"):
            return quoted[0]
        name = quoted[0][1:-1]
        is_plain = name.isidentifier() and not keyword.iskeyword(name) and name != "pi"
        alias = f"{prefix}_{len(names)}"
        names[alias] = name if is_plain else quoted[0]
        return f" {alias} "

    syntax = ast.parse(re.sub(QUOTED, stand_in, text, flags=re.DOTALL).strip(), mode="eval").body
    for node in ast.walk(syntax):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return syntax


def _checked(syntax: ast.expr, categorical: bool = False) -> Node:
    """The node for a piece of syntax. Whatever is not listed here is refused."""
    match syntax:
        case ast.Name(id="pi"):
            return Pi()
        case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
            return Constant(np.pi)
        case ast.Name(id=name):
            return Column(name.strip("`"), categorical)
        case ast.Constant(value=int() | float() | str() | None):
            return Constant(syntax.value)
        case ast.List(elts=items):
            return Items(list, tuple(map(_checked, items)))
        case ast.Tuple(elts=items):
            return Items(tuple, tuple(map(_checked, items)))
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return Operation(_OPERATORS[type(sign)], (_checked(operand),))
        case ast.BinOp(left=left, op=between, right=right):
            return Operation(_OPERATORS[type(between)], (_checked(left), _checked(right)))
        case ast.Compare(left=left, ops=[relation], comparators=[right]) if type(relation) in _OPERATORS:
            return Operation(_OPERATORS[type(relation)], (_checked(left), _checked(right)))
        case ast.Call():
            return _checked_call(syntax)
    raise ModelError(
        f"A formula cannot contain {ast.unparse(syntax)!r}. Put an unusual column name in backticks, "
        "or compute the term as a column of the table."
    )


def _checked_call(syntax: ast.Call) -> Call:
    function = ast.unparse(syntax.func)
    if function == "s":
        raise ModelError(_SMOOTH_STANDS_ALONE)
    if function not in FUNCTIONS:
        raise ModelError(unknown("function in the formula:", function, FUNCTIONS))
    # NumPy would take a further argument as the place to write its result.
    count = 2 if function.endswith(("maximum", "minimum")) else 1
    if function.removeprefix("np.") in _MATHS and (len(syntax.args) != count or syntax.keywords):
        raise ModelError(f"{function} takes {count} argument{'s' * (count > 1)} in a formula.")

    keywords: list[str] = []
    for named in syntax.keywords:
        # formulaic passes a function's state in arguments that start with an underscore.
        if named.arg is None or named.arg.startswith("_") or named.arg in keywords:
            raise ModelError(f"{function} cannot take the argument {ast.unparse(named)!r} in a formula.")
        keywords.append(named.arg)

    operands: list[Node] = []
    for argument in [*syntax.args, *(named.value for named in syntax.keywords)]:
        if function == "C" and operands and ast.unparse(argument) in _CONTRASTS:
            operands.append(Constant(_CONTRASTS[ast.unparse(argument)]))
        else:
            operands.append(_checked(argument, categorical=function == "C"))
    return Call(function, tuple(operands), tuple(keywords), ast.unparse(syntax))
