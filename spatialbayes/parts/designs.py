"""Design matrices from formulas."""

import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from spatialbayes.errors import DataError, examples, suggest
from spatialbayes.numerics import Array
from spatialbayes.parts import smoothing, syntax
from spatialbayes.parts.syntax import Formula

type Table = Mapping[str, Array]
type Namer = Callable[[Array], str]  # row numbers -> the places a user would look up

_CONTEXT = syntax.functions() | {
    "I": lambda x: x * 1.0 if x.dtype.kind == "b" else x,
    "s": smoothing.columns,
}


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
        self._text = {name for name, values in table.items() if values.dtype.kind == "O"}
        for name in sorted(self._text):
            if not any(f"C({formula.alias(name)}" in str(term) for term in terms):
                _refuse_spoilt_numbers(table[name], name)
        built = self._build(table, count)
        self._spec = built.model_spec
        self.terms: list[str] = [self._label(name) for name in self._spec.column_names]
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
        for name, values in table.items():
            if (values.dtype.kind == "O") != (name in self._text):
                kind = "text" if name in self._text else "numbers"
                raise DataError(f"{name!r} held {kind} in the fit. Give it the same type here.")
        return require_finite(np.asarray(self._build(table, count), dtype=float), self.terms, namer)

    def multipliers(self, table: Mapping[str, Any], xp: Any = np) -> dict[int, Any]:
        """By column, the product of its factors that depend on the latent covariate."""
        values = {self.formula.alias(name): column for name, column in table.items()}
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

    def _label(self, name: str) -> str:
        text = re.sub(r"_p\d+_", lambda found: self._stand_ins[found[0]], name)
        text = re.sub(r"^(s\(.*\))\[0\]$", r"\1", text)  # a smooth's line
        # Class codes are held as floats, but level 3 should not be called 3.0.
        return self.formula.restore(re.sub(r"(\[(?:T\.)?-?\d+)\.0\]", r"\1]", text))

    def _build(self, table: Table, count: int) -> Any:
        frame = pd.DataFrame(
            {self.formula.alias(name): values for name, values in table.items()},
            index=range(count),
        ).assign(**dict.fromkeys(self._stand_ins, 1.0))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return self._spec.get_model_matrix(frame, context=_CONTEXT)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            self._refuse_unseen(frame)
            ours = error.__cause__ if isinstance(error.__cause__, DataError) else error
            cause = self.formula.restore(str(ours).splitlines()[0])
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


def _refuse_spoilt_numbers(values: Array, name: str) -> None:
    """One bad cell turns a column of numbers into text, which would pass for categories."""
    odd = np.isnan(pd.to_numeric(values, errors="coerce").astype(float))
    grouped = np.array(
        [bool(re.fullmatch(r"\d{1,3}(\s\d{3})+([.,]\d+)?", text)) for text in values]
    )
    if odd.any() and np.mean(~odd | grouped) > 0.5:
        raise DataError(
            f"{name!r} holds mostly numbers, but also {examples(pd.unique(values[odd]))}. Correct "
            f"those, or write C({name}) if its values are categories."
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
