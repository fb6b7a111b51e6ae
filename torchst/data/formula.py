"""The syntax of model formulas.

formulaic evaluates terms as Python. Formulas come from configs and saved fits too, so each term is
checked first to hold only columns, constants, operators and the functions listed here.
"""

import ast
import keyword
import re
from typing import Any

import formulaic
import numpy as np

from torchst.data import formula_size
from torchst.data.response import LOG_BASES, Response
from torchst.errors import ModelError, unknown

_MATHS = ["abs", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sin", "sqrt", "tanh"]
_CONTRASTS = [
    form
    for name in ("Diff", "Helmert", "Poly", "Sum", "Treatment")
    for form in (name, f"contr.{name.lower()}")
]
_FUNCTIONS = [
    *["C", "I", "offset", "center", "scale", "poly", "bs", "cr", "cc", *_MATHS, *_CONTRASTS],
    *(f"np.{name}" for name in _MATHS),
]
_PLAIN_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)

CONTEXT: dict[str, Any] = {name: getattr(np, name) for name in [*_MATHS, "pi"]} | {"offset": lambda x: x}


class Terms:
    """The parsed right side of a formula: its `terms`, and the `columns` and `offsets` among them."""

    def __init__(self, text: str) -> None:
        self.text = self.terms_text = text.strip()
        formula_size.check_text(text)
        try:
            self.terms = formulaic.Formula(re.sub(r"`([^`]*)`", _unquote_plain_name, text))
        except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
            raise ModelError(f"Cannot parse the terms {self.text!r}: {str(error).splitlines()[0]}") from error
        if not isinstance(self.terms, formulaic.SimpleFormula):
            raise ModelError(f"The terms {self.text!r} have several parts. Random effects go in `effects`.")
        # For each column, whether it appears only as C(column).
        self.columns: dict[str, bool] = {}
        self.offsets: list[str] = []
        for term in self.terms:
            for factor in term.factors:
                self._read_factor(factor, alone=len(term.factors) == 1)

    @property
    def offset_columns(self) -> set[str]:
        """The columns that appear in offsets alone."""
        others = " + ".join(
            [
                "0",
                *(
                    f"`{f.expr}`" if f.eval_method.value == "lookup" else f.expr
                    for term in self.terms
                    for f in term.factors
                    if f.expr not in self.offsets and f.eval_method.value != "literal"
                ),
            ]
        )
        return self.columns.keys() - Terms(others).columns.keys()

    def _read_factor(self, factor: Any, alone: bool) -> None:
        if factor.eval_method.value == "lookup":
            self.columns[factor.expr] = False
        elif factor.eval_method.value == "python":
            tree, quoted = _parse(factor.expr)
            formula_size.check_constants(tree)
            if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "offset":
                if not alone:
                    raise ModelError(f"{factor.expr} cannot be part of an interaction.")
                self.offsets.append(factor.expr)
            elif re.search(r"\boffset\(", ast.unparse(tree)):
                raise ModelError(f"offset(...) must be a term of its own, not inside {factor.expr}.")
            self._read_node(tree, quoted, categorical=False)

    def _read_node(self, node: ast.AST, quoted: dict[str, str], categorical: bool) -> None:
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in ("pi", "np.pi"):
            return
        if isinstance(node, ast.Name):
            name = quoted.get(node.id, node.id)
            self.columns[name] = self.columns.get(name, True) and categorical
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func)
            if function not in _FUNCTIONS:
                raise ModelError(unknown("function in the formula:", function, _FUNCTIONS))
            # NumPy would take a further argument as the place to write its result.
            count = 2 if function.endswith(("maximum", "minimum")) else 1
            if function.removeprefix("np.") in _MATHS and len(node.args) > count:
                raise ModelError(f"{function} takes {count} argument{'s' * (count > 1)} in a formula.")
            for place, argument in enumerate([*node.args, *(named.value for named in node.keywords)]):
                if not (function == "C" and place and ast.unparse(argument) in _CONTRASTS):
                    self._read_node(argument, quoted, categorical=function == "C")
        elif isinstance(node, _PLAIN_SYNTAX):
            for child in ast.iter_child_nodes(node):
                self._read_node(child, quoted, categorical=False)
        elif not isinstance(node, _OPERATORS):
            raise ModelError(
                f"A formula cannot contain {ast.unparse(node)!r}. Put an unusual column name in backticks, "
                "or compute the term as a column of the table."
            )


class Formula(Terms):
    """A whole formula, with its `response`."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or text.count("~") != 1:
            raise ModelError(f"A formula is text with one '~', such as 'y ~ x' or 'y ~ 1', not {text!r}.")
        left, right = text.split("~")
        self.response = _response(left.strip())
        super().__init__(right)
        self.text = text
        if self.response.column in self.columns:
            raise ModelError(f"The response {self.response.column!r} is also on the right of {text!r}.")


def _unquote_plain_name(match: re.Match[str]) -> str:
    """formulaic would put these backticks around every occurrence of the name, even inside another word."""
    return match[1] if match[1].isidentifier() and not keyword.iskeyword(match[1]) else match[0]


def _parse(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, with a plain name standing in for each name in backticks."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[1]
        return name

    # A backtick inside a string would make this reading differ from formulaic's.
    if "`" in expression and re.search(r"['\"]", re.sub(r"`[^`]*`|'[^'`]*'|\"[^\"`]*\"", "", expression)):
        raise ModelError(f"Text in a formula cannot contain a backtick: {expression!r}.")
    try:
        return ast.parse(re.sub(r"`([^`]*)`", stand_in, expression), mode="eval").body, quoted
    except SyntaxError as error:
        raise ModelError(
            f"Cannot parse {expression!r} in the formula. Names with spaces need backticks."
        ) from error


def _response(text: str) -> Response:
    name = r"(?:`(?P<quoted>[^`]+)`|(?P<plain>[^\W\d][\w.]*))"
    shift = r"(?:\s*\+\s*(?P<shift>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?))?"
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
    column, transform, added = (
        parts["quoted"] or parts["plain"],
        parts.get("f"),
        float(parts.get("shift") or 0),
    )
    return Response(column, "log", added + 1) if transform == "log1p" else Response(column, transform, added)
