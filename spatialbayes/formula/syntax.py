"""Reading a formula safely: only column names, numbers, operators and listed functions."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping
from copy import copy
from typing import Any

import formulaic
import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from spatialbayes.data import columns
from spatialbayes.errors import DataError, suggest
from spatialbayes.formula import r_notation, smooth_terms
from spatialbayes.formula.response_transforms import TRANSFORMS, Transform

ELEMENTWISE = ("I", "abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
FUNCTIONS = (*ELEMENTWISE, "C", "Treatment", "bs", "center", "cr", "poly", "s", "scale")
MOST_CHARACTERS, MOST_TERMS = 10_000, 5000

_TOKEN = re.compile(
    r"""(?P<text>'[^'\\]*'|"[^"\\]*")|`(?P<quoted>[^`]+)`|(?P<number>\d[\d.]*(?:[eE][-+]?\d+)?)"""
    r"|(?P<word>[^\W\d][\w.\u0300-\u036f]*)(?P<after>\s*(?:\(|=(?!=)))?"
)
_ALIAS = re.compile(r"_v(\d+)_")
_SYNONYMS = {"factor": "C", "as.factor": "C"}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class Formula:
    """``response ~ terms``, with every column name replaced by an alias that Python accepts.

    ``takes`` lists what the model honours among ``"offset"``, ``"groups"`` and ``"transform"``.
    The rest is refused here, so that no model can ignore it. ``covariates`` are those of the terms.
    """

    def __init__(self, text: str, names: Iterable[Hashable], takes: Collection[str] = ()) -> None:
        left, tilde, right = str(text).partition("~")
        if not (isinstance(text, str) and tilde and left.strip() and right.strip()):
            raise DataError(f"A formula looks like 'response ~ a + b', not {text!r}.")
        if len(text) > MOST_CHARACTERS:
            raise DataError(
                f"A formula has at most {MOST_CHARACTERS:,} characters. Use fewer terms."
            )
        self.text, self._known = text, list(names)
        self.response, self.transform = self._response(left.strip(), "transform" in takes)
        r_notation.require_plain_factors(right)
        parts = r_notation.split(right)
        _require_taken(text, parts, takes)
        self._names: list[str] = []
        aliased = self._translate(parts.terms)
        self.covariates = list(self._names)
        grouped = [(own, columns.find(own.group, self._known)) for own in parts.groups]
        self.groups = [name for _, name in grouped]
        self.slopes = [
            (self._part(own.terms), name, own.correlated)
            for own, name in grouped
            if own.terms != "1"
        ]
        self.intercepts = [name for own, name in grouped if own.terms == "1"]
        self.field = self._part(" + ".join(parts.fields)) if parts.fields else None
        # As in R, a term that is written twice counts once.
        self.offsets = list(dict.fromkeys(map(self._offset, parts.offsets)))
        self.offset_columns = [n for n in self._names if self.alias(n) in "".join(self.offsets)]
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
        if self.response in (*self._names, *self.groups):
            raise DataError(f"{self.response!r} is on both sides of {text!r}. Take it off one.")

    @property
    def left(self) -> str:
        """The response as it is modelled."""
        return f"{self.transform.name}({self.response})" if self.transform else self.response

    @property
    def further(self) -> list[str]:
        """The columns that its groups and varying slopes need."""
        return [*self.groups, *(name for own, *_ in self.slopes for name in own.covariates)]

    def without_offsets(self) -> "Formula":
        bare = copy(self)
        bare.offsets, bare.offset_columns = [], []
        return bare

    def with_intercept(self) -> "Formula":
        return Formula(f"{self.text} + 1", self._known)

    def _part(self, terms: str) -> "Formula":
        part = Formula(f"`{self.response}` ~ {terms}", self._known)
        if any(smooth_terms.is_smooth(str(term)) for term in part.terms):
            raise DataError(
                f"A smooth cannot vary by place or group, as in {terms!r}. Use its column."
            )
        return part

    def alias(self, name: str) -> str:
        return f"_v{self._names.index(name)}_"

    def aliased(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {self.alias(name): column for name, column in table.items()}

    def restore(self, text: str) -> str:
        """Put the user's names back."""
        names = {self.alias(name): name for name in self._names}
        return _ALIAS.sub(lambda found: names.get(found[0], found[0]), text)

    def _response(self, left: str, transformable: bool) -> tuple[str, Transform | None]:
        if "(" not in left or columns.match(left.strip("`"), self._known) is not None:
            return columns.find(left.strip("`"), self._known), None
        call = re.fullmatch(r"(?:np\.)?(\w+)\s*\((.*)\)", left)
        inner = call[2].strip().strip("`") if call else ""
        computed = re.search(r"[-+*/^(,]", inner) and columns.match(inner, self._known) is None
        if not call or call[1] not in TRANSFORMS or computed:
            raise DataError(
                f"The response must be a column, or log() or sqrt() of one, not {left!r}. Add the "
                "transformed values to the data with .assign(...), and name them."
            )
        if not transformable:
            raise DataError(
                f"This model cannot take {left!r}: a transformed response needs kriging, "
                f"cokriging, car_regression or a Gaussian glmm. Name the column {inner!r} itself."
            )
        return columns.find(inner, self._known), TRANSFORMS[call[1]]

    def _translate(self, text: str) -> str:
        aliased = r_notation.with_powers(_TOKEN.sub(self._alias, text))
        if "~" in r_notation.masked(aliased):
            raise DataError(f"{self.text!r} cannot be read. A formula has one '~'.")
        return aliased

    def _offset(self, text: str) -> str:
        expression = self._translate(f"I({text})")
        self._screen(expression)
        called = set(re.findall(r"(\w+)\s*\(", r_notation.masked(expression)))
        if called - set(ELEMENTWISE):
            raise DataError(
                f"offset({text}) can hold only arithmetic and {', '.join(ELEMENTWISE)}. Add its "
                "values to the data with .assign(...), and name them."
            )
        return ast.unparse(ast.parse(expression[2:-1].join("()"), mode="eval"))

    def _alias(self, token: re.Match[str]) -> str:
        name, after = token["quoted"] or token["word"], token["after"] or ""
        if name is None or after.endswith("=") or name in ("True", "False"):
            return token[0]
        if after:
            name = _SYNONYMS.get(name, name).removeprefix("np.")
            if name in ("offset", "field"):
                raise DataError(
                    f"{name}() must be a term of its own, added with '+', unlike in {self.text!r}. "
                    f"Do any arithmetic inside it, as in {name}(I(-log(x)))."
                )
            if name not in FUNCTIONS:
                raise DataError(f"Formulas have no function {name!r}. {suggest(name, FUNCTIONS)}")
            return name + after
        name = columns.find(name, self._known)
        if name not in self._names:
            self._names.append(name)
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


def _require_taken(text: str, parts: r_notation.Parts, takes: Collection[str]) -> None:
    if parts.offsets and "offset" not in takes:
        raise DataError(
            "Only sb.models.glmm takes offset(), as do joint and point_process. Here, use "
            "exposure= if the model has it, subtract the offset from a continuous response, or "
            "make it an ordinary term."
        )
    if parts.fields and "groups" not in takes:
        raise DataError("Only sb.models.glmm and joint take field(x). Here, write x for one slope.")
    barred = "|" in r_notation.masked(parts.terms)
    if (parts.groups or barred) and "groups" not in takes:
        raise DataError(
            "Only sb.models.glmm takes '|', as in (1 | g). Here, write C(g) for a fixed effect of "
            "each level."
        )
    if barred:
        raise DataError(
            f"In {text!r}, '|' needs a term of its own with one column after it, as in + (1 | g) "
            "or + (1 + x | g). For nested or crossed levels, add a column that names each "
            "combination."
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
        case ast.BinOp(op=ast.Pow()) if not _holds_column(node):
            try:
                _constant(node)
            except (ArithmeticError, ValueError):
                return False
            return True
        case ast.BinOp(left=left, op=op, right=right):
            return type(op) in _ARITHMETIC and _is_safe(left) and _is_safe(right)
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            sides = (_is_text(side) or _is_safe(side) for side in (left, right))
            return isinstance(op, _COMPARISONS) and all(sides)
        case ast.Call(func=ast.Name(id=name), args=[first, *rest], keywords=named):
            if name in ELEMENTWISE:  # NumPy would write its result into a second argument
                return not rest and not named and _is_safe(first)
            known = name in FUNCTIONS and name != "Treatment"
            return known and _is_safe(first) and _are_options(rest, named)
    return False


def _holds_column(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and _ALIAS.fullmatch(n.id) for n in ast.walk(node))


def _constant(node: ast.AST) -> Any:
    """The value of arithmetic on numbers. It raises unless every power fits in a float."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _constant(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            first, second = _constant(left), _constant(right)
            if isinstance(op, ast.Pow):
                math.pow(first, second)  # overflows where a tower of integers would never finish
            return _ARITHMETIC[type(op)](first, second)
    raise ValueError("not arithmetic on numbers")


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
