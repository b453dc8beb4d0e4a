"""Design matrices from formulas."""

import ast
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from spatialbayes.data import columns
from spatialbayes.data.validation import Namer
from spatialbayes.errors import DataError, examples, suggest, warn
from spatialbayes.formula import smooth_terms, syntax
from spatialbayes.formula.syntax import Formula
from spatialbayes.numerics import Array

type Table = Mapping[str, Array]

MOST_BASIS, MOST_COLUMNS, MOST_ENTRIES = 100, 2000, 250_000_000

_GROUPED = re.compile(r"\d{1,3}(\s\d{3})+([.,]\d+)?")  # as in 12 345,6
_CONTEXT = syntax.functions() | {
    "I": lambda x: x * 1.0 if x.dtype.kind == "b" else x,
    "s": smooth_terms.columns,
}


class Terms(list[str]):
    """The labels of a design's columns, with the ``variables`` that each label uses.

    The ``coded`` ones stand for a category or a function of a basis, not for a number.
    """

    def __init__(
        self, labels: Iterable[str], variables: Mapping[str, set[str]], coded: set[str]
    ) -> None:
        super().__init__(labels)
        self.variables, self.coded = variables, coded

    def take(self, positions: Iterable[int]) -> "Terms":
        return Terms([self[k] for k in positions], self.variables, self.coded)


class Design:
    """Turns covariates into columns, remembering knots, scales and levels for new data.

    A ``latent`` covariate is itself modelled. Its factors are 1 in ``matrix``, and
    ``multipliers`` gives what the columns that hold them must be multiplied by.
    """

    def __init__(
        self, formula: Formula, table: Table, count: int, namer: Namer, latent: str | None = None
    ) -> None:
        self.formula = formula
        self._latent = formula.alias(latent) if latent and latent in formula.covariates else None
        self._stand_ins: dict[str, str] = {}
        terms = [Term([self._factor(factor) for factor in term.factors]) for term in formula.terms]
        self._spec = formulaic.ModelSpec(formulaic.Formula(terms), na_action="ignore")
        table = self._numbered(table, set(table) - _categorical(formula))
        self._text = {name for name, values in table.items() if values.dtype.kind == "O"}
        for name in sorted(self._text):
            if not any(f"C({formula.alias(name)}" in str(term) for term in terms):
                _refuse_mistyped_numbers(table[name], name)
            columns.warn_if_respelt(pd.unique(table[name]), name)
        _require_room(count, _width(formula, table), "Use fewer terms, or larger cells.")
        self._categories = {name: pd.unique(table[name]) for name in self._text}
        built = self._build(table, count, first=True)
        self._spec = built.model_spec
        self.terms = self._terms()
        if not self.terms:
            raise DataError(f"{formula.text!r} has no terms. Use '~ 1' for an intercept alone.")
        for term, indices in self._spec.term_indices.items():
            if not len(indices):
                raise DataError(f"{self._label(str(term))!r} never varies. Drop that term.")
        self.matrix = require_finite(np.asarray(built, dtype=float), self.terms, namer)
        self.intercept = self.terms[0] == "Intercept"
        self._moving = {
            column: [self._stand_ins[f.expr] for f in term.factors if f.expr in self._stand_ins]
            for term, indices in self._spec.term_indices.items()
            for column in indices
        }

    def on(self, table: Table, count: int, namer: Namer) -> Array:
        """The matrix for new data."""
        if not count:
            return np.zeros((0, len(self.terms)))
        table = self._numbered(table, set(table) - self._text)
        for name in self._text.intersection(table):
            if table[name].dtype.kind != "O":
                table[name] = columns.as_fitted(table[name], self._categories[name])
        for name, values in table.items():
            if (values.dtype.kind == "O") != (name in self._text):
                kind = "text" if name in self._text else "numbers"
                raise DataError(f"{name!r} held {kind} in the fit. Give it the same type here.")
        _require_room(count, len(self.terms), "Predict in batches, or on a grid with dask chunks.")
        built = self._build(table, count)
        for name in sorted(self._text.intersection(table)):  # a comparison takes any category
            if unseen := sorted(set(pd.unique(table[name])) - set(self._categories[name])):
                columns.warn_if_respelt([*self._categories[name], *unseen], name)
        return require_finite(np.asarray(built, dtype=float), self.terms, namer)

    @staticmethod
    def _numbered(table: Table, names: set[str]) -> dict[str, Array]:
        """With yes and no as 1 and 0 in the columns that have these names."""
        table = dict(table)
        for name in names:
            text = table[name].dtype.kind == "O"
            if text and (meanings := columns.truths(pd.unique(table[name]))):
                table[name] = np.array([meanings[word] for word in table[name]], float)
        return table

    def multipliers(self, table: Mapping[str, Any], xp: Any = np) -> dict[int, Any]:
        """By column, the product of its factors that depend on the latent covariate."""
        values = self.formula.aliased(table)
        result: dict[int, Any] = {}
        for column, expressions in self._moving.items():
            for expression in expressions:
                result[column] = result.get(column, 1.0) * syntax.evaluate(expression, values, xp)
        return result

    def _factor(self, factor: Factor) -> Factor:
        if self._latent is None or self._latent not in factor.expr:
            return factor
        called = set(re.findall(r"(\w+)\s*\(", factor.expr))
        if called - set(syntax.ELEMENTWISE) or re.search("[<>=]", factor.expr):
            raise DataError(
                f"{self.formula.restore(factor.expr)!r} transforms a modelled quantity. Only "
                f"arithmetic and {', '.join(syntax.ELEMENTWISE)} can do that."
            )
        if factor.expr not in self._stand_ins.values():
            self._stand_ins[f"_p{len(self._stand_ins)}_"] = factor.expr
        name = next(key for key, text in self._stand_ins.items() if text == factor.expr)
        return Factor(name, eval_method="lookup")

    def _terms(self) -> Terms:
        labels, variables, coded = [], {}, set()
        for name in self._spec.column_names:
            labels.append(label := self._label(name))
            aliased = self._stand_ins_undone(name)
            used = {own for own in self.formula.covariates if self.formula.alias(own) in aliased}
            variables[label] = used
            if "[" in name or used & self._text:
                coded.add(label)
        return Terms(labels, variables, coded)

    def _stand_ins_undone(self, name: str) -> str:
        return re.sub(r"_p\d+_", lambda found: self._stand_ins[found[0]], name)

    def _label(self, name: str) -> str:
        text = self._stand_ins_undone(name)
        text = re.sub(r"^(s\(.*\))\[0\]$", r"\1", text)  # a smooth's line
        # Class codes are held as floats, but level 3 should not be called 3.0.
        return self.formula.restore(re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", text))

    def _build(self, table: Table, count: int, first: bool = False) -> Any:
        frame = pd.DataFrame(self.formula.aliased(table), index=range(count))
        for alias, values in self.formula.aliased(table).items() if first else ():
            if levels := columns.ordered_levels(values):  # the first is the reference
                frame[alias] = pd.Categorical(frame[alias], levels)
        frame = frame.assign(**dict.fromkeys(self._stand_ins, 1.0))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return self._spec.get_model_matrix(frame, context=_CONTEXT)
        except Exception as error:  # a user's options reach NumPy, SciPy and pandas unchecked
            self._refuse_unseen(frame)
            ours = error.__cause__ if isinstance(error.__cause__, DataError) else error
            cause = self.formula.restore(str(ours).partition("\n")[0])
            raise DataError(f"{self.formula.text!r} fails on these data: {cause}") from error

    def _refuse_unseen(self, frame: pd.DataFrame) -> None:
        for expression, (_, state) in self._spec.encoder_state.items():
            aliases = [alias for alias in frame if alias in expression]
            if "categories" in state and len(aliases) == 1:
                unseen = sorted(set(frame[aliases[0]]) - set(state["categories"]))
                if unseen:
                    raise DataError(
                        f"{self.formula.restore(aliases[0])!r} has categories that the fit never "
                        f"saw: {examples(unseen)}. {suggest(unseen[0], state['categories'])}"
                    )


def _categorical(formula: Formula) -> set[str]:
    """The covariates that only stand alone, in ``C()`` or in comparisons with text."""
    alias, text = r"_v\d+_", r"""(?:'[^']*'|"[^"]*")"""
    plain = rf"^{alias}$|C\({alias}(?=[,)])|{alias} ?[=!]= ?{text}|{text} ?[=!]= ?{alias}"
    rest = " ".join(re.sub(plain, "", f.expr) for term in formula.terms for f in term.factors)
    return {name for name in formula.covariates if formula.alias(name) not in rest}


def _require_room(rows: int, width: int, remedy: str) -> None:
    if rows * width > MOST_ENTRIES:
        raise DataError(
            f"{rows:,} rows by {width:,} columns exceed the limit of {MOST_ENTRIES:,} entries in a "
            f"design matrix. {remedy}"
        )


def _width(formula: Formula, table: Table) -> int:
    """A bound on the number of columns, found without building them."""
    values = formula.aliased(table)
    factors = {factor.expr for term in formula.terms for factor in term.factors}
    own = {text: _columns(ast.parse(text, mode="eval").body, values, formula) for text in factors}
    widths = {str(term): math.prod(own[f.expr] for f in term.factors) for term in formula.terms}
    if (total := sum(widths.values())) > MOST_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The formula makes up to {total:,} columns, {widths[widest]:,} of them for "
            f"{formula.restore(widest)!r}, and the limit is {MOST_COLUMNS:,}. Merge categories or "
            "drop interactions. For an effect per category, use groups= of sb.models.glmm."
        )
    return total


def _columns(node: ast.expr, values: Table, formula: Formula) -> int:
    """The most columns that a screened expression can make."""
    match node:
        case ast.Name(id=name) if name in values and values[name].dtype.kind == "O":
            return max(2, len(pd.unique(values[name])))
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            inner = _columns(first, values, formula)
            try:
                with np.errstate(all="ignore"):
                    codes = syntax.evaluate(ast.unparse(first), values)
            except (NameError, TypeError, ArithmeticError):  # not elementwise; building will tell
                codes = next((v for name, v in values.items() if name in ast.unparse(first)), 0)
            return max(2, inner, len(pd.unique(np.ravel(codes))), _asked(node))
        case ast.Call(func=ast.Name(id="poly" | "bs" | "cr" | "s" as name), args=[first, *_]):
            asked = _asked(node)
            if asked > MOST_BASIS and name != "s":  # which has its own, lower limit
                raise DataError(
                    f"{formula.restore(ast.unparse(node))!r} asks for over {MOST_BASIS} columns or "
                    "degrees. For a flexible curve, use the penalised smooth s(x)."
                )
            usual = {"poly": 1, "s": smooth_terms.KNOTS}.get(name, 4)
            return _columns(first, values, formula) * (min(asked, MOST_BASIS) or usual)
        case ast.Call(args=[first, *_]) | ast.UnaryOp(operand=first):
            return _columns(first, values, formula)
        case ast.BinOp(left=left, right=right):
            for side in (left, right):
                _refuse_text(side, values, formula)
            return max(_columns(left, values, formula), _columns(right, values, formula))
        case ast.Compare(left=left, comparators=[right]):
            sides = [side for side in (left, right) if type(side) is not ast.Name]
            return max((_columns(side, values, formula) for side in sides), default=1)
    return 1


def _asked(call: ast.Call) -> int:
    """The largest degree, number of columns, or list of knots or levels among a call's options."""
    named = [k.value for k in call.keywords if k.arg in ("degree", "df", "k", "knots", "levels")]
    sizes = [0]
    for option in (*call.args[1:4], *named):
        match option:
            case ast.List(elts=items):
                sizes.append(len(items) + 4)
            case (
                ast.Constant(value=int() | float() as size)
                | ast.UnaryOp(operand=ast.Constant(value=int() | float() as size))
            ):
                sizes.append(int(min(size, 10**9)))
    return max(sizes)


def _refuse_text(node: ast.expr, values: Table, formula: Formula) -> None:
    """Python would repeat or join it."""
    while isinstance(node, ast.Call | ast.UnaryOp):
        node = node.args[0] if isinstance(node, ast.Call) else node.operand
    if isinstance(node, ast.Name) and node.id in values and values[node.id].dtype.kind == "O":
        raise DataError(
            f"{formula.restore(node.id)!r} holds text, so it cannot enter arithmetic. Correct its "
            "values, or compare it with a category, as in I(soil == 'clay')."
        )


def _refuse_mistyped_numbers(values: Array, name: str) -> None:
    """One bad cell turns a column of numbers into text, which would pass for categories."""
    odd = np.isnan(pd.to_numeric(values, errors="coerce").astype(float))
    grouped = np.array([bool(_GROUPED.fullmatch(text)) for text in values])
    if odd.any() and np.mean(~odd | grouped) > 0.5:
        raise DataError(
            f"{name!r} holds mostly numbers, but also {examples(pd.unique(values[odd]))}. Correct "
            f"those, or write C({name}) if its values are categories."
        )
    if not odd.all() and any(re.match("[<>≤≥]", text) for text in pd.unique(values[odd])):
        warn(
            f"{name!r} holds limits such as {values[odd][0]!r}, and only a response can be "
            f"censored, so each of its values is a category. Write C({name}) to confirm."
        )


def require_finite(matrix: Array, terms: list[str], namer: Namer) -> Array:
    for term, column in zip(terms, matrix.T, strict=True):
        if (bad := ~np.isfinite(column)).any():
            raise DataError(
                f"The term {term!r} is infinite or undefined in {bad.sum()} places: "
                f"{namer(np.flatnonzero(bad))}. Correct the values, or use log1p for zeros."
            )
    return matrix


def require_full_rank(matrix: Array, terms: list[str]) -> None:
    """Refuse columns whose coefficients the data cannot tell apart."""
    intercept = terms[0] == "Intercept"
    names, matrix = terms[intercept:], matrix[:, intercept:]
    centred = matrix - matrix.mean(axis=0) if intercept else matrix
    lengths = np.linalg.norm(centred, axis=0)
    if (flat := lengths <= 1e-12 * np.linalg.norm(matrix, axis=0)).any():
        constant = [name for name, is_flat in zip(names, flat, strict=True) if is_flat]
        raise DataError(
            f"{examples(constant)} never varies where the response is known. Drop it from the "
            "formula."
        )
    triangle = np.linalg.qr(centred / lengths, mode="r")
    for column, name in enumerate(names):
        if column >= len(triangle) or abs(triangle[column, column]) < 1e-7:
            mix = np.linalg.lstsq(triangle[:column, :column], triangle[:column, column])[0]
            others = [names[k] for k in np.flatnonzero(np.abs(mix) > 1e-6)]
            raise DataError(f"{name!r} is collinear with {examples(others)}. Drop one of them.")
