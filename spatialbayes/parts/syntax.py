"""Reading a formula safely: only column names, numbers, operators and listed functions."""

import ast
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError

from spatialbayes.data import columns
from spatialbayes.errors import DataError, suggest
from spatialbayes.parts import smoothing

ELEMENTWISE = ("I", "abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
FUNCTIONS = (*ELEMENTWISE, "C", "Treatment", "bs", "center", "cr", "poly", "s", "scale")

_TOKEN = re.compile(
    r"""(?P<text>'[^'\\]*'|"[^"\\]*")|`(?P<quoted>[^`]+)`|(?P<number>\d[\d.]*(?:[eE][-+]?\d+)?)"""
    r"|(?P<word>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"_v(\d+)_")
_ALLOWED = (
    *(ast.Expression, ast.Load, ast.Constant, ast.keyword, ast.List),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UnaryOp, ast.USub, ast.UAdd),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


class Formula:
    """``response ~ terms``, with every column name replaced by an alias that Python accepts."""

    def __init__(self, text: str, names: Iterable[Hashable]) -> None:
        left, tilde, right = str(text).partition("~")
        if not (isinstance(text, str) and tilde and left.strip() and right.strip()):
            raise DataError(f"A formula looks like 'response ~ a + b', not {text!r}.")
        self.text, self._known, left = text, list(names), left.strip().strip("`")
        if "(" in left and columns.match(left, self._known) is None:
            raise DataError(
                f"The response must be a column, not {left!r}. Add the transformed values to the "
                "data with .assign(...), and name them."
            )
        self.response = columns.find(left, self._known)
        self.covariates: list[str] = []
        aliased = _TOKEN.sub(self._alias, right)
        if "|" in aliased or "~" in aliased or re.search(r"(\*\*|\^)[\s(]*\d\d", aliased):
            raise DataError(
                f"{text!r} cannot be read. A formula has one '~', powers below 10 and no '|'."
            )
        try:
            self.terms = list(formulaic.Formula(aliased))
        except (FormulaicError, SyntaxError, ValueError) as error:
            cause = self.restore(str(error).splitlines()[0])
            raise DataError(f"The formula {text!r} cannot be read: {cause}") from error
        for term in self.terms:
            for factor in term.factors:
                self._screen(factor.expr)
                if smoothing.is_smooth(factor.expr):
                    self._require_alone(factor.expr, len(term.factors))
        if self.response in self.covariates:
            raise DataError(f"{self.response!r} is on both sides of {text!r}. Take it off one.")

    def alias(self, name: str) -> str:
        return f"_v{self.covariates.index(name)}_"

    def restore(self, text: str) -> str:
        """Put the user's names back."""
        return _ALIAS.sub(lambda found: self.covariates[int(found[1])], text)

    def _alias(self, token: re.Match[str]) -> str:
        name, after = token["quoted"] or token["word"], token["after"] or ""
        if name is None or after.endswith("=") or name in ("True", "False"):
            return token[0]
        if after:
            name = name.removeprefix("np.")
            if name not in FUNCTIONS:
                raise DataError(f"Formulas have no function {name!r}. {suggest(name, FUNCTIONS)}")
            return name + after
        name = columns.find(name, self._known)
        if name not in self.covariates:
            self.covariates.append(name)
        return self.alias(name)

    def _require_alone(self, expression: str, factors: int) -> None:
        """Anything done to a smooth's columns would spoil their penalty."""
        call = ast.parse(expression, mode="eval").body
        outermost = isinstance(call, ast.Call) and expression.startswith("s(")
        if factors > 1 or not outermost or smoothing.is_smooth(expression[2:]):
            raise DataError(
                f"s() must be a term of its own, but {self.restore(expression)!r} is part of an "
                "interaction or expression. Transform inside it, as in s(log(x))."
            )

    def _screen(self, expression: str) -> None:
        try:
            safe = all(map(_is_safe, ast.walk(ast.parse(expression, mode="eval"))))
        except SyntaxError:
            safe = False
        if not safe:
            raise DataError(
                f"{self.restore(expression)!r} is not allowed in a formula. Use column names, "
                f"numbers, arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}."
            )


def _is_safe(node: ast.AST) -> bool:
    match node:
        case ast.Name(id=name):
            return name in FUNCTIONS or bool(_ALIAS.fullmatch(name))
        case ast.Call(func=function):
            return isinstance(function, ast.Name) and function.id in FUNCTIONS
        case ast.BinOp(op=ast.Pow()) if not _ALIAS.search(ast.unparse(node)):
            return False  # a tower of integer powers never finishes
        case ast.BinOp(left=left, right=right):  # no repeating of text or lists
            return not any(
                isinstance(side, ast.List) or isinstance(getattr(side, "value", 0), str | bytes)
                for side in (left, right)
            )
    return isinstance(node, _ALLOWED)


def functions(xp: Any = np) -> dict[str, Any]:
    return {name: getattr(xp, name) for name in ELEMENTWISE[1:]} | {"I": lambda value: value}


def evaluate(expression: str, values: Mapping[str, Any], xp: Any = np) -> Any:
    """A screened expression of elementwise functions, on NumPy arrays or PyTensor variables."""
    return eval(expression, {"__builtins__": {}}, {**functions(xp), **values})
