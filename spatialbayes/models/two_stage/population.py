"""Counts that are Poisson in pixels but seen only as area totals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import columns, validation
from spatialbayes.data.constructors import overlaps
from spatialbayes.data.geometry import cells
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError, warn
from spatialbayes.formula import designs
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families.poisson import Poisson, poisson_draw
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.predict import response_surface
from spatialbayes.latent.pymc_model import add_regression
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.supports.area_sums import AreaSums
from spatialbayes.latent.terms.graph_field import icar
from spatialbayes.models.two_stage.imputation import Imputation
from spatialbayes.models.two_stage.pieces import Pieces, overwritten
from spatialbayes.numerics import Array, graphs
from spatialbayes.outputs import marginal_effects, surfaces
from spatialbayes.outputs.check_results import Check, graph_check
from spatialbayes.outputs.descriptions import linear
from spatialbayes.outputs.surfaces import Curve, Draws, Surface
from spatialbayes.parameters.coefficients import PRIOR_WIDTH, Coefficients
from spatialbayes.parameters.priors import Parameter, Prior, Priors


@dataclass(frozen=True)
class Built:
    slopes: Tensor  # standardised
    people: Tensor  # expected in each pixel, given the totals


class Population:
    """log rate = covariates + an ICAR effect per area. Variable names start with ``prefix``."""

    def __init__(self, data: xr.Dataset, formula: str, priors: Priors, prefix: str) -> None:
        self.data, self.formula = data, Formula(formula, data.variables)
        self.response = name = self.formula.response
        self.pieces = pieces = Pieces(data, self.formula.covariates)
        self.by_pixel = [
            n for n in self.formula.covariates if columns.variable(data, n).dims != AREAS
        ]
        self.totals = self._totals(pieces)
        observed = validation.observed_rows(self.totals, name)
        self.design = design = designs.Design(self.formula, pieces.table, len(pieces), pieces.names)
        if not design.intercept:
            raise DataError(f"{formula!r} needs its intercept, since the area effects sum to zero.")
        counted = design.matrix[np.isin(pieces.area, observed)]
        designs.require_full_rank(counted, design.terms)
        if (lost := self._low & (data["coverage"].values >= overlaps.LOW_COVERAGE)).any():
            warn(
                f"{lost.sum()} areas are partly cut off or nodata: "
                f"{pieces.areas.names(np.flatnonzero(lost))}. Each one's whole total goes to its "
                "remaining pixels."
            )
        self.sizes = np.bincount(pieces.area, pieces.weight)
        family = Poisson(self.totals[observed], self.sizes[observed], priors, prefix)
        self.coefficients = Coefficients(
            f"{prefix}coef", design.terms, counted, priors, family.level(), 1.0
        )
        sd = priors.parameter(f"{prefix}field_sd", Prior("HalfNormal", sigma=PRIOR_WIDTH))
        self.lattice = Lattice(data, AREAS, pieces.areas.index)
        coords, adjacency = {"area": self.lattice.labels}, self.lattice.adjacency()
        field = icar(f"{prefix}field", coords, adjacency, self.lattice.index, sd)
        self.sums = AreaSums(
            self.coefficients, design.matrix, pieces.weight, pieces.starts, observed
        )
        self.regression = Regression([field], self.sums, family, observed)
        self.effect = field.effects[0]
        self.parameters: list[Coefficients | Parameter] = [self.coefficients, sd]

    def _totals(self, pieces: Pieces) -> Array:
        if (dims := columns.variable(pieces.data, self.response).dims) != AREAS:
            raise DataError(f"{self.response!r} must be a total by area, but varies along {dims}.")
        areas = pieces.areas
        return validation.counts(areas.column(self.response), self.response, areas.names)

    @property
    def _low(self) -> Array:
        return self.pieces.coverage < overlaps.LOW_COVERAGE

    @property
    def pilot(self) -> Pilot:
        return self.regression.pilot

    def slope_belief(self) -> tuple[Array, Array]:
        """Mean and precision of the standardised slopes, from the totals alone."""
        full = self.pilot.coef_precision
        return self.pilot.coef[1:], full[1:, 1:] - np.outer(full[0, 1:], full[0, 1:]) / full[0, 0]

    def people(self, slopes: Array) -> Array:
        """Expected people by pixel at these standardised slopes and the pilot's other values."""
        log_mean, share = self.sums.split(slopes)
        guess = self.sizes * np.exp(self.pilot.coef[0] + log_mean + self.pilot.latent)
        totals = np.where(np.isnan(self.totals), guess, self.totals)
        return self.pieces.by_pixel(share * totals[self.pieces.area])

    def add(self, name: str, belief: tuple[Array, Array]) -> Built:
        """Add the stage to the model in context. ``belief`` guides the sampling of the slopes."""
        pieces, observed, count = self.pieces, self.regression.observed, len(self.totals)
        response = name, "counted_area", self.lattice.labels[observed]
        fixed, (field,) = add_regression(self.regression, response, belief)
        standard, (log_mean, share) = fixed.standard, fixed.parts
        totals = shared(np.nan_to_num(self.totals))
        if len(observed) < count:
            unknown = shared(self.sizes * np.isnan(self.totals))
            totals = totals + unknown * pt.exp(standard[0] + log_mean + field)
        people = share * ops.gather(totals, pieces.area, count)
        return Built(standard[1:], ops.scatter(people, pieces.pixel, len(pieces.cells)))

    def with_covariates(self, rows: Rows) -> Rows:
        """The cells that can be given a population. Losing new ones in a fitted area warns."""
        fitted = Lattice(self.data, GRID, self.pieces.cells.index)
        matter = (rows.nodes(fitted) >= 0) & (rows.data is not self.data)
        return rows.complete(self.by_pixel, matter, "are predicted as NaN")

    def imputation(self, draws: Draws, new: xr.Dataset) -> Imputation:
        """Under the covariates and totals of ``new``, in the fitted areas."""
        pieces, matrix, totals = self.pieces, self.design.matrix, self.totals
        if new is not self.data:
            names = self.formula.covariates
            cells.require_same_coordinates(self.data, new, names)
            if Cells.of(self.data).holds(new):
                scene = overwritten(self.data, new, [*names, self.response])
            else:
                by_area = [name for name in (*names, self.response) if name not in self.by_pixel]
                scene = overlaps.overlay(overwritten(self.data, new, by_area), new)
            pieces = Pieces(scene, names, pieces.pixel_area)
            matrix = self.design.on(pieces.table, len(pieces), pieces.names)
            totals = self._totals(pieces)
        coef, field = draws[self.coefficients.name], draws[self.effect.name]
        return Imputation(pieces, matrix, totals, coef, field)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        """``population`` by pixel, by ``overlaps``, as area ``totals``, or the field."""
        if target == self.effect.name:
            if "area" not in new.dims:
                raise DataError(f"{target!r} is by area, but the new data have no areas.")
            rows = Rows.over(new, AREAS)
            rows, node = surfaces.within(rows, rows.nodes(self.lattice), self.data)
            label = f"area effect on log {self.response}"
            return surfaces.latent_surface(rows, label, draws[target], node)
        imputed = self.imputation(draws, new)
        pieces = imputed.pieces
        if target == "totals":
            rows = Rows.over(new if "area" in new.dims else self.data, AREAS)
            rows, node = surfaces.within(rows, rows.nodes(self.lattice), self.data)
            return response_surface(
                rows,
                f"{self.response} per area",
                lambda units: imputed.log_rate[:, node[units]],
                self.regression.family,
                np.ones(len(rows)),
                draws,
            )
        if target == "overlaps":
            sums = graphs.selector(np.arange(len(pieces)), len(pieces))
            rows, label = Rows(pieces.data, ("overlap",), pieces.index), "overlap"
        else:
            rows = self.with_covariates(Rows.over(new, GRID).inside())
            rows, node = surfaces.on_pixels(rows, Lattice(pieces.data, GRID, pieces.cells.index))
            sums, label = imputed.by_pixel[node], "pixel"
        return Surface(
            rows,
            f"{self.response} per {label}",
            lambda units: imputed.block(sums[units]),
            {"observation": lambda keep, rng: (sums @ imputed.integers(keep, rng).T).T},
        )

    def simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[xr.DataArray, Array]:
        """New totals, and the whole people in each pixel who make them up."""
        pieces, field = self.pieces, self.regression.draw_effects(values, rng)
        log_rate = self.design.matrix @ values[self.coefficients.name] + np.log(pieces.weight)
        people = poisson_draw(rng, np.exp(log_rate + field[pieces.area]))
        totals = np.where(np.isnan(self.totals), np.nan, np.bincount(pieces.area, people))
        return pieces.areas.replaced(self.response, totals), pieces.by_pixel(people)

    def checks(self) -> list[Check]:
        low, least = np.flatnonzero(self._low), self.pieces.coverage.min()
        message = f"Usable pixels cover at least {least:.0%} of every area."
        if low.size:
            names = self.pieces.areas.names(low)
            message += f" {low.size} are below {overlaps.LOW_COVERAGE:.0%}: {names}."
        advice = "Their totals go to the covered part. Extend the layers if people live outside it."
        return [
            graph_check("area graph", self.lattice, intrinsic=True),
            Check.of("coverage", not low.size, "note", message, advice),
        ]

    def partial_effects(self, draws: Draws) -> list[Curve]:
        coef, label = draws[self.coefficients.name], f"log density of {self.response}"
        return marginal_effects.partial_effects(self.design, self.pieces.table, coef, label)

    def equations(self) -> list[str]:
        predictor, field = linear(self.coefficients.name, self.design.terms), self.effect.name
        return [
            f"{self.response} in a pixel ~ Poisson(size · exp({predictor} + {field}))",
            "Only their sums by area are observed.",
            f"{field} ~ intrinsic CAR over the areas, with conditional sd {field}_sd / √neighbours",
        ]
