"""Reading a formula safely: only column names, numbers, operators and listed functions."""

import ast
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import formulaic
import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from spatialbayes.data import columns
from spatialbayes.errors import DataError, suggest
from spatialbayes.formula import smooth_terms

ELEMENTWISE = ("I", "abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
FUNCTIONS = (*ELEMENTWISE, "C", "Treatment", "bs", "center", "cr", "poly", "s", "scale")
MOST_CHARACTERS, MOST_TERMS = 10_000, 5000

_TOKEN = re.compile(
    r"""(?P<text>'[^'\\]*'|"[^"\\]*")|`(?P<quoted>[^`]+)`|(?P<number>\d[\d.]*(?:[eE][-+]?\d+)?)"""
    r"|(?P<word>[^\W\d][\w.\u0300-\u036f]*)(?P<after>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"_v(\d+)_")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Formula:
    """``response ~ terms``, with every column name replaced by an alias that Python accepts."""

    def __init__(self, text: str, names: Iterable[Hashable]) -> None:
        left, tilde, right = str(text).partition("~")
        if not (isinstance(text, str) and tilde and left.strip() and right.strip()):
            raise DataError(f"A formula looks like 'response ~ a + b', not {text!r}.")
        if len(text) > MOST_CHARACTERS:
            raise DataError(
                f"A formula has at most {MOST_CHARACTERS:,} characters. Use fewer terms."
            )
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
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                _count_terms(DefaultFormulaParser().get_ast(aliased))
                self.terms = list(formulaic.Formula(aliased))
            factors = [(f, len(term.factors)) for term in self.terms for f in term.factors]
        except Exception as error:  # formulaic's parser fails on odd text in many ways
            cause = self.restore(str(error).partition("\n")[0])
            raise DataError(f"The formula {text!r} cannot be read: {cause}") from error
        for factor, count in factors:
            self._screen(factor.expr)
            if smooth_terms.is_smooth(factor.expr):
                self._require_alone(factor.expr, count)
        if self.response in self.covariates:
            raise DataError(f"{self.response!r} is on both sides of {text!r}. Take it off one.")

    def alias(self, name: str) -> str:
        return f"_v{self.covariates.index(name)}_"

    def aliased(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {self.alias(name): column for name, column in table.items()}

    def restore(self, text: str) -> str:
        """Put the user's names back."""
        names = {self.alias(name): name for name in self.covariates}
        return _ALIAS.sub(lambda found: names.get(found[0], found[0]), text)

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
        if factors > 1 or not outermost or smooth_terms.is_smooth(expression[2:]):
            raise DataError(
                f"s() must be a term of its own, but {self.restore(expression)!r} is part of an "
                "interaction or expression. Transform inside it, as in s(log(x))."
            )

    def _screen(self, expression: str) -> None:
        try:
            safe = _is_safe(ast.parse(expression, mode="eval").body)
        except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two by nesting
            safe = False
        if not safe:
            raise DataError(
                f"{self.restore(expression)!r} is not allowed in a formula. Use column names, "
                f"numbers, arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}. "
                "Write their options as plain numbers or text."
            )


def _count_terms(node: Any) -> int:
    """A bound on the terms that formulaic would write out, which ``*`` and ``**`` multiply."""
    if not isinstance(node, ASTNode):
        return 1
    sizes, symbol = [_count_terms(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = str(node.args[1])
        if not re.fullmatch("[1-9]", power):
            raise DataError("a power of terms is a digit from 1 to 9. For arithmetic, use I().")
        count = sizes[0] ** int(power)
    else:
        count = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))
    if count > MOST_TERMS:
        raise DataError(
            f"it expands to over {MOST_TERMS:,} terms. Write the interactions you need with ':'."
        )
    return int(count)


def _is_safe(node: ast.AST) -> bool:
    """Text and lists occur only as options and in comparisons, where nothing can repeat them."""
    match node:
        case ast.Name(id=name):
            return bool(_ALIAS.fullmatch(name))
        case ast.Constant(value=value):
            return isinstance(value, int | float)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return _is_safe(operand)
        case ast.BinOp(op=ast.Pow()) if not _ALIAS.search(ast.unparse(node)):
            return False  # a tower of integer powers never finishes
        case ast.BinOp(left=left, op=op, right=right):
            return isinstance(op, _ARITHMETIC) and _is_safe(left) and _is_safe(right)
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            sides = (_is_text(side) or _is_safe(side) for side in (left, right))
            return isinstance(op, _COMPARISONS) and all(sides)
        case ast.Call(func=ast.Name(id=name), args=[first, *rest], keywords=named):
            if name in ELEMENTWISE:  # NumPy would write its result into a second argument
                return not rest and not named and _is_safe(first)
            known = name in FUNCTIONS and name != "Treatment"
            return known and _is_safe(first) and _are_options(rest, named)
    return False


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _are_options(given: list[ast.expr], named: list[ast.keyword]) -> bool:
    """Literals, so that a term's width is known before it is built."""
    if any((keyword.arg or "_").startswith("_") for keyword in named):
        return False
    for node in (*given, *(keyword.value for keyword in named)):
        match node:
            case ast.Call(func=ast.Name(id="Treatment"), args=inner, keywords=keywords):
                fine = _are_options(inner, keywords)
            case ast.List(elts=items):
                fine = _are_options(items, [])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=ast.Constant(value=value)):
                fine = isinstance(value, int | float)
            case _:
                fine = isinstance(node, ast.Constant) and isinstance(node.value, str | int | float)
        if not fine:
            return False
    return True


def functions(xp: Any = np) -> dict[str, Any]:
    return {name: getattr(xp, name) for name in ELEMENTWISE[1:]} | {"I": lambda value: value}


def evaluate(expression: str, values: Mapping[str, Any], xp: Any = np) -> Any:
    """A screened expression of elementwise functions, on NumPy arrays or PyTensor variables."""
    return eval(expression, {"__builtins__": {}}, {**functions(xp), **values})
