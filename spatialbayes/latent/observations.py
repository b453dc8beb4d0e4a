"""The rows that a formula is fitted to: their design, response, and trials or exposure."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.data import censored_values, columns, validation
from spatialbayes.data.geometry import cells
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, warn
from spatialbayes.formula import offsets
from spatialbayes.formula.designs import Design, require_full_rank
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families.base import Family, other_families
from spatialbayes.latent.families.binomial import Binomial
from spatialbayes.latent.families.gaussian import Gaussian
from spatialbayes.numerics import Array
from spatialbayes.outputs import marginal_effects
from spatialbayes.outputs.predictive_densities import Scored
from spatialbayes.outputs.surfaces import Curve
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.priors import Priors

type Size = str | float | None


def size_for(family: type[Family], **given: Size) -> Size:
    """Of ``trials``, ``exposure`` and ``known_sd``, the one that the family takes."""
    for option, value in given.items():
        if value is not None and option != family.sized_by:
            raise DataError(f"The {family.label} family takes no {option}. Leave it out.")
    return given.get(family.sized_by or "")


class Observations:
    """A row that lacks a covariate is left out; one that lacks the response is only predicted.

    ``y`` is the response as it is modelled, after any transform. In a family that takes an
    exposure an offset is part of that, so that the two ways to write one model give one result.
    """

    def __init__(
        self,
        rows: Rows,
        formula: Formula,
        family: type[Family],
        size: Size,
        *,
        latent: str | None = None,
        also: Sequence[str] = (),
        censored: Any = False,
        part: str | None = None,
    ) -> None:
        """``censored`` is that option, or False for a model that has none.

        ``part`` is a hurdle's ``"presence"`` or ``"positive"``, and ``family`` that of the latter.
        """
        whole, family = family, Binomial if part == "presence" else family
        self._part = {"presence": "presence of ", "positive": "positive ", None: ""}[part]
        self._option, self.response = family.sized_by or "size", formula.response
        self._formula, self.transform, self.label = formula, formula.transform, formula.left
        if self.transform and whole is not Gaussian:
            raise DataError(
                f"{self.label} needs family='gaussian'. The {whole.label} family models "
                f"{self.response!r} itself, through its link, so name that column."
            )
        exposed, self._has_offset = family.sized_by == "exposure", bool(formula.offsets)
        if exposed and size is None and (column := offsets.as_exposure(formula)):
            size, self._has_offset = column, False
        self._offset_columns = formula.offset_columns if self._has_offset else []
        self.measure = family.ratio or "difference"  # what a slope is to the user
        if self.transform:
            self.measure = (
                "ratio of means" if self.transform.name == "log" else "difference of roots"
            )
        self.exposed = exposed and (size is not None or self._has_offset)
        self.shifted = self._has_offset and not exposed  # whether the predictor has an offset
        self._size = columns.find(size, rows.data.variables) if isinstance(size, str) else size
        self._covariates = [name for name in formula.covariates if name != latent]
        further = [name for name in self._offset_columns if name not in self._covariates]
        self.needed = list(dict.fromkeys([*self._covariates, *further, *also]))
        counts = whole.discrete and not whole.ordinal
        if censored is False:
            known = ~columns.is_missing(rows.column(self.response))
        else:
            ends = censored_values.bounds(rows, self.response, censored, counts)
            known = ~np.isnan(ends[0])
            # Among cells of text no reader saw it. An error would keep saved fits from opening.
            if fault := columns.undeclared(ends[0, ends[0] == ends[1]], self.response):
                warn(f"{fault} It is fitted as it stands. Name it in missing= when reading.")
        self.rows = kept = rows.complete(self.needed, known, "are left out")
        if censored is False:
            ends = np.array(
                [validation.numbers(kept.column(self.response), self.response, kept.names)] * 2
            )
        else:
            ends = ends[:, np.isin(rows.index, kept.index)]
        rows, self.size = kept, self._sizes(kept, ~np.isnan(ends[0]))
        y, ends = self._within_limits(ends, whole, part is not None)
        self._given = y, ends
        if part is not None:
            y, ends = self._hurdle_part(y, ends, whole, part)
        if self.transform:
            remedy = f"{self.label} is undefined there. Correct them, or model the column itself."
            fault = self.transform.fault
            validation.refuse(self.transform.outside(y), self.response, fault, remedy, rows.names)
            y, ends = self.transform.forward(y), self.transform.bounds(ends)
        self.observed = validation.observed_rows(y, self.response)
        self.y = family.validate(y, self.size, self.response, rows.names)[self.observed]
        self.bounds = None if np.isnan(ends).all() else ends[:, self.observed]
        self.table = rows.table(self._covariates)
        self.design = Design(formula, self.table, len(rows), rows.names, latent)

    def _within_limits(
        self, ends: Array, family: type[Family], hurdle: bool
    ) -> tuple[Array, Array]:
        """Values, with a possible one standing in for each interval, and the intervals or NaN."""
        inexact, name, namer = ends[0] < ends[1], self.response, self.rows.names
        if not inexact.any():
            return ends[0], np.full(ends.shape, np.nan)
        if family.tails is None:
            remedy = f"The {family.label} family takes exact values only."
            validation.refuse(inexact, name, "censored", remedy, namer)
        least = 0.0 if self.transform or hurdle else family.limits[0]
        most = self.size if self._option == "trials" else family.limits[1]
        low, high = np.maximum(ends[0], least), np.minimum(ends[1], most)
        low, high = (np.ceil(low), np.floor(high)) if family.discrete else (low, high)
        remedy = f"The {family.label} family cannot produce that. Correct them, or use 'gaussian'."
        validation.refuse(inexact & (low > high), name, "censored out of range", remedy, namer)
        y = np.where(np.isinf(high), np.where(low == np.nextafter(0, 1), 1.0, low), high)
        closed = np.isfinite(low) & np.isfinite(high)
        y[closed] = (low[closed] + high[closed]) / 2
        y = np.where(inexact, np.floor(y) if family.discrete else y, ends[0])
        y[inexact & (low == least) & (high == most)] = np.nan  # such an interval says nothing
        return y, np.where(inexact & (low < high) & ~np.isnan(y), [low, high], np.nan)

    def _hurdle_part(
        self, y: Array, ends: Array, family: type[Family], part: str
    ) -> tuple[Array, Array]:
        name, namer = self.response, self.rows.names
        validation.refuse(y < 0, name, "negative", other_families(y), namer)
        remedy = "A hurdle must know whether a value is zero. Use 'tweedie' or 'negative_binomial'."
        validation.refuse(ends[0] == 0, name, "censored down to zero", remedy, namer)
        if not (y == 0).any() or np.sum(y > 0) < 2:
            raise DataError(
                f"A hurdle needs both zeros and values above zero, but {name!r} has "
                f"{np.sum(y == 0)} and {np.sum(y > 0)}. {other_families(y)}"
            )
        if part == "presence":
            return np.where(np.isnan(y), np.nan, y > 0), np.full(ends.shape, np.nan)
        return np.where(y > 0, y, np.nan), ends

    @property
    def matrix(self) -> Array:
        """The design at the rows that have a response."""
        return self.design.matrix[self.observed]

    def coefficients(self, name: str, priors: Priors, level: float, unit: float) -> Coefficients:
        require_full_rank(self.matrix, self.design.terms)
        return Coefficients(name, self.design.terms, self.matrix, priors, level, unit)

    def replaced(self, drawn: Array) -> xr.DataArray:
        """The response in its own units, with these modelled values where it is known."""
        drawn = self.transform.inverse(drawn) if self.transform else drawn
        return self.rows.keep(self.observed).replaced(self.response, drawn)

    def equation(self, family: Family, prefix: str = "") -> str:
        size = str(self._size or 1)
        if self._has_offset and not self.shifted:
            size += f" · exp({offsets.label(self._formula)})"
        law = family.equation
        for own in family.parameters:
            law = re.sub(rf"\b{re.escape(own.name.removeprefix(prefix))}(\b|(?=²))", own.name, law)
        law = law.format(size=size)
        return f"{self.label} ~ " + law.replace("(1 · ", "(").replace("= 1 · ", "= ")

    def scored(self, target: str, prefix: str = "") -> Scored:
        y, ends = (given[..., self.observed] for given in self._given)
        rows, bounds = self.rows.keep(self.observed), None if np.isnan(ends).all() else ends
        return Scored(target, self.response, rows, self.transform, prefix, y, bounds)

    def partial_effects(self, coef: Array, link: str = "identity") -> list[Curve]:
        label = self.label if link == "identity" else f"{link} of {self._part}{self.response}"
        return marginal_effects.partial_effects(self.design, self.table, coef, label)

    def require_same_coordinates(self, new: xr.Dataset) -> None:
        slopes = [name for own, *_ in self._formula.slopes for name in own.covariates]
        used = dict.fromkeys([*self._covariates, *self._offset_columns, *slopes])
        cells.require_same_coordinates(self.rows.data, new, list(used))

    def usable(self, rows: Rows, excused: Sequence[str] = ()) -> Rows:
        """The rows of new data that can be predicted."""
        sized = [self._size] if isinstance(self._size, str) and self._option != "known_sd" else []
        if sized and columns.match(sized[0], rows.data.variables) is None:
            raise DataError(
                f"The fit used {self._size!r} as its {self._option}, so the new data need it too. "
                "Assign it; a value of 1 gives a rate."
            )
        used = [*self._covariates, *self._offset_columns]
        self.require_same_coordinates(rows.data)
        needed = [name for name in self.needed if name in used or name not in excused]
        needed += sized
        matter = np.full(len(rows), rows.data is not self.rows.data)
        return rows.complete(needed, matter, "are predicted as NaN")

    def at(self, rows: Rows) -> tuple[dict[str, Array], Array, Array]:
        """The covariates, design matrix and sizes of usable rows."""
        table = rows.table(self._covariates)
        sizes = self._sizes(rows, np.zeros(len(rows), bool))
        return table, self.design.on(table, len(rows), rows.names), sizes

    def offset(self, rows: Rows) -> Array:
        """What the formula adds to the linear predictor at usable rows."""
        return offsets.total(self._formula, rows) if self.shifted else np.zeros(len(rows))

    def _sizes(self, rows: Rows, counted: Array) -> Array:
        if isinstance(self._size, str):
            name, values = self._size, np.full(len(rows), np.nan)
            if self._option != "known_sd" or columns.match(name, rows.data.variables):
                values = rows.column(name)
        else:
            name = self._option
            values = np.full(len(rows), 1.0 if self._size is None else float(self._size))
        check = validation.counts if self._option == "trials" else validation.numbers
        values = check(values, name, rows.names)
        if self._has_offset and not self.shifted:
            with np.errstate(over="ignore"):
                factor = np.exp(offsets.total(self._formula, rows))
            validation.refuse(
                np.isinf(factor) | (factor == 0),
                f"offset({offsets.label(self._formula)})",
                "too far from 0",
                "An offset is on the log scale, as in offset(log(effort)).",
                rows.names,
            )
            values = values * factor
        validation.refuse(
            (values < 0) | (counted & ~(values > 0)),
            name,
            "zero, negative or missing",
            f"The {self._option} must be positive wherever the response is known; set the "
            "response to NaN there to leave it out.",
            rows.names,
        )
        # Where no survey was made there is no sampling error, and the true value is predicted.
        return np.nan_to_num(values) if self._option == "known_sd" else values
