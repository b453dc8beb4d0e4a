"""The covariates that a field's sd and lengthscale follow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.data.geometry import cells
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, choose, warn
from spatialbayes.formula import designs, smooth_terms
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.observations import Observations
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.local_covariance import VARYING

_FAR = 0.5  # of a term's fitted range, beyond either end


def parse(varying: Any, response: str, data: xr.Dataset) -> dict[str, Formula]:
    """The formulas of ``varying=``, in a fixed order."""
    if not isinstance(varying, Mapping | None):
        raise DataError(
            "varying must be a dict, as in {'field_sd': '~ elevation', 'lengthscale': '~ x + y'}."
        )
    formulas = {}
    for name, text in (varying or {}).items():
        choose("key of varying", name, VARYING)
        left, tilde, right = str(text).partition("~")
        if left.strip() or not tilde:
            raise DataError(
                f"varying[{name!r}] must be a formula with no left side, as in '~ elevation', not "
                f"{text!r}."
            )
        formulas[name] = Formula(f"`{response}` ~ {right.strip()}", data.variables)
        if smooth_terms.is_smooth(right):
            raise DataError(f"varying[{name!r}] cannot hold s(). Write bs(x, df=4) for a curve.")
    return {name: formulas[name] for name in VARYING if name in formulas}


def covariates(formulas: Mapping[str, Formula]) -> list[str]:
    return list(dict.fromkeys(name for own in formulas.values() for name in own.covariates))


class Variation:
    """The formulas' columns end to end, centred and scaled over the sites that have a response."""

    def __init__(self, formulas: Mapping[str, Formula], seen: Observations) -> None:
        self.covariates, self._data, rows = covariates(formulas), seen.rows.data, seen.rows
        self._designs, self._own = dict[str, designs.Design](), dict[str, slice]()
        self.terms: dict[str, dict[str, float]] = {}  # each one's sd
        self._labels, columns = list[str](), []
        for name, formula in formulas.items():
            design = designs.Design(formula, rows.table(formula.covariates), len(rows), rows.names)
            if not design.intercept or len(design.terms) < 2:
                raise DataError(
                    f"varying[{name!r}] needs a covariate, and keeps its intercept, which is "
                    f"{name} itself. Write it as in '~ elevation', or leave it out."
                )
            matrix, labels = design.matrix[seen.observed], design.terms[1:]
            designs.require_full_rank(matrix, design.terms)
            self._designs[name] = design
            self._own[name] = slice(len(self._labels), len(self._labels) + len(labels))
            self.terms[name] = dict(zip(labels, matrix[:, 1:].std(axis=0).tolist(), strict=True))
            self._labels += labels
            columns.append(matrix[:, 1:])
        fitted = np.hstack(columns)
        self._centres, self._sds = fitted.mean(axis=0), fitted.std(axis=0)
        self._middles = (fitted.max(axis=0) + fitted.min(axis=0)) / 2
        self._ranges = np.ptp(fitted, axis=0)

    def columns(self, rows: Rows) -> Array:
        """As (terms, rows), at rows that have all the covariates."""
        cells.require_same_coordinates(self._data, rows.data, self.covariates)
        parts = [
            design.on(rows.table(design.formula.covariates), len(rows), rows.names)[:, 1:]
            for design in self._designs.values()
        ]
        matrix = np.hstack(parts)
        if (far := np.abs(matrix - self._middles) > (0.5 + _FAR) * self._ranges).any():
            term, at = self._labels[far.any(axis=0).argmax()], np.flatnonzero(far.any(axis=1))
            warn(
                f"At {len(at)} of {len(rows)} {rows.noun}, such as {rows.names(at)}, a term of "
                f"varying= ({term}) lies far outside its fitted values. The field's sd and "
                "lengthscale are extrapolated exponentially there. Check the units."
            )
        return np.asarray((matrix - self._centres) / self._sds).T

    def local(self, name: str, draws: Draws, columns: Array) -> Array:
        """``field_sd`` or ``lengthscale`` at some of those columns, as (draws, rows)."""
        logs = np.zeros(columns.shape[1])
        if own := self._own.get(name):
            logs = (draws[f"{name}_slope"] * self._sds[own]) @ columns[own]
        return np.asarray(draws[name][:, None] * np.exp(logs))
