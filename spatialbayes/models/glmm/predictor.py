"""One formula's linear predictor: its rows, family, coefficients and random terms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError
from spatialbayes.formula import offsets
from spatialbayes.formula.slopes import Slopes
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.observations import Observations
from spatialbayes.latent.predict import response_surface, sum_of_terms
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.supports.base import Shifted, Support
from spatialbayes.latent.terms.base import Domain, Names, Term
from spatialbayes.latent.terms.group import Group
from spatialbayes.models.glmm.structure import Structure
from spatialbayes.numerics import Array
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.descriptions import linear
from spatialbayes.outputs.surfaces import Block, Draws, Joint, Surface
from spatialbayes.parameters.priors import Priors


class Predictor:
    """The names of its variables start with ``prefix``."""

    def __init__(
        self, formula: Formula, seen: Observations, kind: type[Family], priors: Priors, prefix: str
    ) -> None:
        self.formula, self.seen, self.prefix = formula, seen, prefix
        self.family = kind(seen.y, seen.size[seen.observed], priors, prefix)
        if seen.bounds is not None:
            self.family.censor(seen.bounds)
        self._shift = seen.offset(seen.rows)[seen.observed]
        level = self.family.level() - float(self._shift.mean())
        self.coefficients = seen.coefficients(f"{prefix}coef", priors, level, self.family.unit)

    def assemble(
        self, structure: Structure, domain: Domain, priors: Priors, names: Names, slopes_as: str
    ) -> None:
        """Make the terms. ``slopes_as`` is the kind of field that ``field(x)`` gets."""
        rows, unit, self.structure = self.seen.rows, self.family.unit, structure
        self.field = (
            structure.term(domain, priors, unit, names, structure.field)
            if structure.field
            else None
        )
        self.slopes: dict[str, Term] = {}
        varying = Slopes(self.formula.field, rows) if self.formula.field else None
        for k, label in list(enumerate(varying.terms if varying else []))[1:]:
            assert varying is not None
            own = Names(self.prefix, f"[{columns.variable_name(label)}]")
            term = structure.term(domain, priors, unit / varying.sds[k], own, slopes_as)
            # Centred, so that the main field is the map at the covariate's mean.
            centred = f"({label} - {varying.means[k]:.6g})".replace("- -", "+ ")
            self.slopes[label] = term.scaled_by(rows, centred, _centred(varying, k))
        groups: dict[str, Any] = dict.fromkeys([*structure.groups, *self.formula.intercepts], ())
        for formula, column, correlated in self.formula.slopes:
            if groups.get(column) or (
                column in groups and Slopes(formula, rows).terms[0] == "Intercept"
            ):
                raise DataError(
                    f"{column!r} has effects twice. Give it one term, as in (1 + x | {column})."
                )
            if column in groups:  # (1 | g) + (0 + x | g) is (1 + x || g)
                formula, correlated = formula.with_intercept(), False
            groups[column] = Slopes(formula, rows), correlated
        self._groups = list(groups)
        terms = [*([self.field] if self.field else []), *self.slopes.values()]
        terms += [
            Group(rows, name, priors, unit, k, self.prefix, *own)
            for k, (name, own) in enumerate(groups.items(), 1)
        ]
        self.terms = terms

    def regression(self) -> Regression:
        seen = self.seen
        support = Support(self.coefficients, seen.matrix)
        if seen.shifted:
            support = Shifted(self.coefficients, seen.matrix, self._shift)
        return Regression(self.terms, support, self.family, seen.observed)

    def usable(self, new: xr.Dataset) -> Rows:
        """New data may lack groups, and what only a hurdle's other part uses."""
        own = {*self.formula.covariates, *self.formula.offset_columns, self.structure.time}
        spare = [name for name in self.seen.needed if name not in own]
        absent = [name for name in spare if columns.match(name, new.variables) is None]
        needed = [name for name in self.seen.needed if name not in absent]
        return self.seen.usable(self.seen.rows.alike(new, needed), absent)

    def surface(self, rows: Rows, draws: Draws, per_unit: bool = False) -> Surface:
        """Of the response at usable rows, perhaps with an exposure of 1."""
        rows, effects, joint = sum_of_terms(self.terms, rows, self.seen.rows.data, draws)
        (_, matrix, size), coef = self.seen.at(rows), draws[self.coefficients.name]
        shift = self.seen.offset(rows)
        return response_surface(
            rows,
            self.seen.response,
            lambda units: coef @ matrix[units].T + shift[units] + effects(units),
            self.family,
            np.ones(len(rows)) if per_unit else size,
            draws,
            joint and (lambda keep, rng: coef[keep] @ matrix.T + shift + joint(keep, rng)),
        )

    def maps(self) -> dict[str, Callable[[xr.Dataset, Draws], Surface]]:
        """By target: the field, and each varying slope with its fixed part."""
        found: dict[str, Callable[[xr.Dataset, Draws], Surface]] = {}
        scale = f"{self.seen.label} ({self.family.link} scale)"
        scale = f"presence of {scale}" * self.prefix.endswith("presence_") or scale
        if self.family.normal:
            found[f"{self.prefix}trend"] = self._trend
        if self.field is not None:
            time = [self.structure.time] if self.structure.time else []
            found[f"{self.prefix}field"] = partial(
                self._map, self.field, f"field of {scale}", time, None
            )
        for label, term in self.slopes.items():
            terms, name = self.coefficients.labels, columns.variable_name(label)
            own = partial(
                self._map, term, f"departure of the slope of {label}, for {scale}", [], None
            )
            found[f"{self.prefix}field[{name}]"] = own
            if label in terms:
                whole = partial(
                    self._map, term, f"slope of {label}, for {scale}", [], terms.index(label)
                )
                found[f"{self.prefix}slope[{name}]"] = whole
        return found

    def _trend(self, new: xr.Dataset, draws: Draws) -> Surface:
        rows, coef = self.usable(new), draws[self.coefficients.name]
        matrix, shift = self.seen.at(rows)[1], self.seen.offset(rows)
        return Surface(
            rows,
            f"trend of {self.seen.label}",
            lambda u: Block.certain(coef @ matrix[u].T + shift[u]),
        )

    def _map(
        self,
        term: Term,
        label: str,
        time: list[str],
        column: int | None,
        new: xr.Dataset,
        draws: Draws,
    ) -> Surface:
        rows = self.seen.rows.alike(new, time, places_only=True)
        rows = rows.complete(time, np.zeros(len(rows), bool), "")
        rows, field, joint = sum_of_terms([term], rows, self.seen.rows.data, draws, True)
        coef = draws[self.coefficients.name]
        fixed = np.zeros((len(coef), 1)) if column is None else coef[:, [column]]
        whole: Joint | None = joint and (lambda keep, rng: fixed[keep] + joint(keep, rng))
        return Surface(
            rows,
            label,
            lambda units: Block.certain(fixed + field(units)),
            {} if whole is None else dict.fromkeys(surfaces.SCALES, whole),
        )

    def draw(self, rows: Array, values: dict[str, Any], rng: np.random.Generator) -> Array:
        """New responses at some of its rows, given the parameters and effects."""
        seen = self.seen
        fixed = seen.design.matrix @ values[self.coefficients.name] + seen.offset(seen.rows)
        predictor = fixed[rows] + self.regression().sum_of_effects(values, rows)
        return self.family.draw(rng, predictor, seen.size[rows], self.family.shape(values))

    def equations(self, symbol: str) -> list[str]:
        parts = [linear(self.coefficients.name, self.seen.design.terms)]
        parts += [offsets.label(self.formula)] if self.seen.shifted else []
        parts += [text for term in self.terms for text in term.symbols]
        return [
            f"{symbol} = {' + '.join(parts)}",
            *(text for t in self.terms for text in t.equations),
        ]


def _centred(slopes: Slopes, column: int) -> Callable[[Rows], Array]:
    return lambda rows: slopes.at(rows)[:, column] - slopes.means[column]
