"""Land cover in pixels, given covariates and the population imputed to each pixel."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy.linalg import block_diag

from spatialbayes.backend import ops
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import columns
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import GRID, Rows
from spatialbayes.errors import DataError, warn
from spatialbayes.formula import designs
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families.base import Family
from spatialbayes.latent.observations import Observations, Size
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.predict import response_surface
from spatialbayes.latent.pymc_model import add_regression
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.supports.base import FixedPart, Support
from spatialbayes.latent.terms.graph_field import icar
from spatialbayes.models.two_stage import second_layer
from spatialbayes.models.two_stage.population import Built, Population
from spatialbayes.numerics import Array
from spatialbayes.outputs import marginal_effects, surfaces
from spatialbayes.outputs.check_results import Check, graph_check
from spatialbayes.outputs.descriptions import linear
from spatialbayes.outputs.surfaces import Curve, Draws, Surface, Units
from spatialbayes.parameters.coefficients import PRIOR_WIDTH, Coefficients, Guide
from spatialbayes.parameters.priors import Prior, Priors

# The spread left out acts like extra noise; a tenth more variance widens intervals by 5%.
SPREAD_MATTERS_ABOVE = 0.1


class Cover:
    """The second stage. Its pixels are those that receive population and have its covariates."""

    def __init__(
        self,
        first: Population,
        formula: str,
        family: type[Family],
        trials: Size,
        field: bool,
        priors: Priors,
    ) -> None:
        self.first, data, cells = first, first.data, first.pieces.cells
        parsed = Formula(formula, data.variables)
        if set(columns.variable(data, parsed.response).dims) != set(GRID):
            raise DataError(f"{parsed.response!r} must be a layer of the grid, with dims (y, x).")
        self.seen = seen = Observations(cells, parsed, family, trials, latent=first.response)
        self.design, self.lattice = seen.design, Lattice(data, GRID, seen.rows.index)
        self.pixel = np.searchsorted(cells.index, seen.rows.index)  # among the first stage's
        # Priors are scaled to plain area weighting, which needs no fit.
        typical = np.exp(first.regression.family.level())
        density = np.nan_to_num(first.totals / first.regression.sizes, nan=typical)
        self._even = even = first.pieces.by_pixel(first.pieces.weight * density[first.pieces.area])
        matrix = designs.require_finite(self._matrix(even), self.design.terms, seen.rows.names)
        designs.require_full_rank(matrix[seen.observed], self.design.terms)
        self.family = family(seen.y, seen.size[seen.observed], priors, "cover_")
        self.coefficients = Coefficients(
            "cover_coef", self.design.terms, matrix[seen.observed], priors, self.family.level(), 1.0
        )
        terms = []
        if field:
            sd = priors.parameter("cover_field_sd", Prior("HalfNormal", sigma=PRIOR_WIDTH))
            coords, node = {"pixel": seen.rows.index}, np.arange(len(seen.rows))
            terms = [icar("cover_field", coords, self.lattice.adjacency(), node, sd)]
        self.regression = Regression(terms, _ImputedCovariate(self), self.family, seen.observed)
        self.effects = self.regression.effects
        self.parameters: list[Any] = [self.coefficients, *self.regression.parameters]

    def _multipliers(self, table: dict[str, Any], people: Any, xp: Any = np) -> dict[int, Any]:
        if self.first.response not in self.design.formula.covariates:
            return {}
        with np.errstate(all="ignore"):
            return self.design.multipliers(table | {self.first.response: people}, xp)

    def _matrix(self, people: Array) -> Array:
        """The design matrix, given people in each pixel of the first stage."""
        matrix = self.design.matrix.copy()
        for column, factor in self._multipliers(self.seen.table, people[self.pixel]).items():
            matrix[:, column] *= factor
        return matrix

    @property
    def pilot(self) -> Pilot:
        """Over these coefficients and then the first stage's slopes, which cover also informs."""
        return self.regression.pilot

    def slope_belief(self) -> tuple[Array, Array]:
        """Mean and precision of the first stage's standardised slopes, given both stages."""
        own, full = len(self.design.terms), self.pilot.coef_precision
        return self.pilot.coef[own:], full[own:, own:] + full[own:, :own] @ _drift(full, own)

    def add(self, first: Built) -> None:
        """Add the stage to the model in context."""
        labels = self.lattice.index[self.seen.observed]
        add_regression(self.regression, ("cover", "observed_pixel", labels), first)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        data = self.first.data
        coincident, rows = Cells.of(data).holds(new), Rows.over(new, GRID).inside()
        if target == "cover":
            rows = self.seen.usable(rows)
            rows = self.first.with_covariates(rows) if coincident else rows
        rows, node = surfaces.on_pixels(rows, self.lattice)
        if target == "cover_field":
            label = f"pixel effect on logit {self.seen.response}"
            return surfaces.latent_surface(rows, label, draws[target], node)
        table, matrix, size = self.seen.at(rows)
        if not coincident and self.first.response in self.design.formula.covariates:
            self._warn_of_changes(new)
        imputed = self.first.imputation(draws, new if coincident else data, whole=False)
        pixel = np.searchsorted(imputed.pieces.cells.index, self.lattice.index[node])

        def link(units: Units) -> Array:
            part = {name: values[units] for name, values in table.items()}
            people = imputed.pixels(pixel[units]).mean
            return self._link(draws, matrix[units], part, node[units], people)

        return response_surface(rows, self.seen.response, link, self.family, size, draws)

    def _warn_of_changes(self, new: xr.Dataset) -> None:
        """On another grid, each cell takes the people that were fitted to the pixel under it."""
        first, changed = self.first, []
        by_area = [name for name in first.formula.covariates if name not in first.layers]
        for name in (first.response, *by_area, *[second_layer.TOTAL] * (first.second is not None)):
            if (own := columns.match(name, new.variables)) is None:
                continue
            fitted, given = first.data[name], new[own]
            if given.dims == fitted.dims:
                old, values = fitted.to_series(), given.to_series().dropna()
                if (old.reindex(values.index) == values).all():
                    continue
            changed.append("the totals of also=" if name == second_layer.TOTAL else repr(name))
        if changed:
            warn(
                f"On a grid other than the fitted one, cover uses the fitted population, so "
                f"changes to {' and '.join(changed)} are ignored. For a scenario, change them in "
                "fit.data and predict on that."
            )

    def _link(
        self, draws: Draws, matrix: Array, table: dict[str, Array], node: Array, people: Array
    ) -> Array:
        coef = draws["cover_coef"]
        link = coef @ matrix.T
        for column, factor in self._multipliers(table, people).items():
            link += coef[:, [column]] * matrix[:, column] * (factor - 1.0)
        return np.asarray(sum((surfaces.take(draws[e.name], node) for e in self.effects), link))

    def simulate(
        self, values: dict[str, Any], people: Array, rng: np.random.Generator
    ) -> xr.DataArray:
        fixed = self._matrix(people) @ values["cover_coef"]
        return self.seen.replaced(self.regression.draw_response(fixed, values, rng))

    def partial_effects(self, draws: Draws) -> list[Curve]:
        table, people = dict(self.seen.table), self.first.response
        if people in self.design.formula.covariates:
            table[people] = self._even[self.pixel]
        label = f"logit of {self.seen.response}"
        return marginal_effects.partial_effects(
            self.design, table, draws["cover_coef"], label, self.design.multipliers
        )

    def equations(self) -> list[str]:
        terms = [linear("cover_coef", self.design.terms), *(effect.name for effect in self.effects)]
        field = (
            "cover_field ~ intrinsic CAR over the pixels, with conditional sd cover_field_sd / "
            "√neighbours"
        )
        predictor = f"η = {' + '.join(terms)}"
        return [self.seen.equation(self.family), predictor, *[field] * len(self.effects)]

    def checks(self, draws: Draws) -> list[Check]:
        graph = [graph_check("pixel graph", self.lattice, intrinsic=True)] if self.effects else []
        return [*graph, self._spread_check(surfaces.thinned(draws, 20))]

    def _spread_check(self, draws: Draws) -> Check:
        """The variance that integer counts would add to the predictor, against what it has."""
        observed = self.seen.observed
        people = self.first.imputation(draws, self.first.data, False).pixels(self.pixel[observed])
        table = {name: values[observed] for name, values in self.seen.table.items()}

        def link(count: Array) -> Array:
            return self._link(draws, self.design.matrix[observed], table, observed, count)

        middle, step = link(people.mean), 1e-6 * (people.mean + 1e-6)
        added = ((link(people.mean + step) - middle) / step) ** 2 * people.variance
        means = {p.name: np.mean(draws[p.name], axis=0) for p in self.regression.parameters}
        around = middle.mean(axis=0) + np.c_[[-0.01, 0, 0.01]]
        low, centre, high = self.family.log_density(around, means)
        noise = 1e-4 / np.maximum(2 * centre - low - high, 1e-16)
        for effect in self.effects:
            noise += 1.0 / effect.field.precision(effect.field.weights(means)).diagonal()[observed]
        ratio = float(np.mean(added.mean(axis=0) / noise))
        return Check.of(
            "multinomial spread",
            ratio <= SPREAD_MATTERS_ABOVE,
            "warn",
            f"Cover is regressed on each pixel's expected population. The spread of the count "
            f"around it would add {ratio:.1%} to the variance of a pixel's predictor.",
            "The population coefficient may be too near zero and its interval too narrow. Use "
            "larger pixels, or keep cover_field=True so that the field absorbs the spread.",
        )


def _drift(precision: Array, own: int) -> Array:
    """How the first coefficients follow the rest."""
    return -np.linalg.solve(precision[:own, :own], precision[:own, own:])


class _ImputedCovariate(Support):
    """One pixel to an observation, with a covariate that the first stage's slopes move."""

    def __init__(self, cover: Cover) -> None:
        super().__init__(cover.coefficients, cover.seen.matrix)
        self.curved = cover.first.varies  # the field within areas is no argument of the pilot's
        self.cover, self.observed, self.own = cover, cover.seen.observed, len(cover.design.terms)

    def prior(self) -> tuple[Array, Array]:
        means, precisions = zip(super().prior(), self.cover.first.slope_belief(), strict=True)
        return np.concatenate(means), block_diag(*precisions)

    def predictor(self, arguments: Array) -> tuple[Array, Array]:
        def standard(slopes: Array) -> Array:
            matrix = self.cover._matrix(self.cover.first.people(slopes))
            return self.coefficients.standardise(matrix[self.observed])

        coef, slopes = np.split(arguments, [self.own])
        matrix, steps = standard(slopes), 1e-6 * np.eye(len(slopes))
        moved = [(standard(slopes + step) - matrix) @ coef / 1e-6 for step in steps]
        return matrix @ coef, np.column_stack([matrix, *moved])

    def add(self, pilot: Pilot, guide: Guide, given: Built) -> FixedPart:
        cover, own, observed = self.cover, self.own, self.observed
        moved = given.slopes - shared(pilot.coef[own:])
        drift = ops.times(moved, shared(_drift(pilot.coef_precision, own))) + guide.drift[:own]
        guide = Guide(pilot.coef[:own], pilot.coef_precision[:own, :own], drift)
        coef, standard = self.coefficients.add(guide)
        people = ops.gather(given.people, cover.pixel[observed], len(cover.first.pieces.cells))
        people = pt.maximum(people, 1e-100)  # in an empty area, sqrt(people) has no gradient
        numbers = {name: v for name, v in cover.seen.table.items() if v.dtype.kind == "f"}
        table = {name: shared(values[observed]) for name, values in numbers.items()}
        multipliers = cover._multipliers(table, people, pt)
        fixed = self.matrix * [column not in multipliers for column in range(own)]
        offset = ops.combine(coef, shared(fixed.T))
        for column, factor in multipliers.items():
            offset += coef[column] * shared(self.matrix[:, column]) * factor
        change = pt.concatenate([standard - shared(pilot.coef[:own]), moved])
        return FixedPart(standard, change, offset)
