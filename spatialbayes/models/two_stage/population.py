"""Counts that are Poisson in pixels but seen only as area totals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import shapely
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data import columns, validation
from spatialbayes.data.constructors import overlaps
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError, choose, warn
from spatialbayes.formula import designs
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.pymc_model import add_regression
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.models.two_stage import merge_check, second_layer
from spatialbayes.models.two_stage.area_noise import NoisyPoisson
from spatialbayes.models.two_stage.area_regression import AreaRegression, WithinRules
from spatialbayes.models.two_stage.imputation import Imputation
from spatialbayes.models.two_stage.pieces import Pieces, overwritten
from spatialbayes.models.two_stage.second_layer import Margins
from spatialbayes.models.two_stage.within_field import StandardIcar, departure
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.fields import Independent
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs import marginal_effects
from spatialbayes.outputs.check_results import Check, Status, graph_check
from spatialbayes.outputs.descriptions import linear
from spatialbayes.outputs.surfaces import Curve, Draws
from spatialbayes.parameters.priors import Priors


@dataclass(frozen=True)
class Built:
    slopes: Tensor  # standardised
    people: Tensor  # expected in each pixel, given the totals


class Population:
    """log rate = covariates + an ICAR effect per area, and perhaps a field ``within`` areas.

    Variable names start with ``prefix``. With ``also``, the data hold a second layer.
    """

    def __init__(
        self,
        data: xr.Dataset,
        formula: str,
        priors: Priors,
        prefix: str,
        rules: WithinRules,
        within: str | None = None,
        exposure: str | None = None,
        also: bool = False,
    ) -> None:
        self.data, self.formula, self.prefix = data, Formula(formula, data.variables), prefix
        self.response = name = self.formula.response
        self.varies, self._priors = bool(choose("within", within, ("field", None))), priors
        self.exposure = None if exposure is None else columns.find(exposure, data.variables)
        if self.exposure and set(columns.variable(data, self.exposure).dims) != set(GRID):
            raise DataError(
                f"The exposure {exposure!r} must be a layer of the grid, with dims (y, x)."
            )
        self.second = data[second_layer.TOTAL] if also else None
        self.pieces = pieces = self._pieces(data)
        self.by_pixel = [
            n for n in self.formula.covariates if columns.variable(data, n).dims != AREAS
        ]
        self.layers = [*self.by_pixel, *filter(None, [self.exposure])]
        self.totals = self._totals(pieces)
        observed = validation.observed_rows(self.totals, name)
        self.design = design = designs.Design(self.formula, pieces.table, len(pieces), pieces.names)
        if not design.intercept:
            raise DataError(f"{formula!r} needs its intercept, since the area effects sum to zero.")
        counted = design.matrix[np.isin(pieces.area, observed) & pieces.exposed]
        designs.require_full_rank(counted, design.terms)
        if (lost := self._low & (data["coverage"].values >= overlaps.LOW_COVERAGE)).any():
            warn(
                f"{lost.sum()} areas are partly cut off or nodata: "
                f"{pieces.areas.names(np.flatnonzero(lost))}. Each one's whole total goes to its "
                "remaining pixels."
            )
        self.lattice, self.margins = Lattice(data, AREAS, pieces.areas.index), self._margins(pieces)
        # Only a column that varies inside areas can spoil the map.
        inner = design.matrix != design.matrix[pieces.starts[pieces.area]]
        self._shrunk = np.flatnonzero(inner.any(axis=0)).tolist()
        graph = self.lattice.labels, self.lattice.adjacency()
        self.regression = regression = AreaRegression(
            pieces,
            (design.terms, design.matrix),
            self.totals,
            graph,
            priors,
            prefix,
            rules if self.varies else None,
            self._shrunk,
        )
        self.coefficients, self.effect = regression.coefficients, regression.effects[0]
        self.parameters: list[Any] = [self.coefficients, regression.sd]
        self.parameters += [regression.scale] if regression.scale else []

    def _pieces(self, data: xr.Dataset, pixel_area: float | None = None) -> Pieces:
        shapes = None
        if self.second is not None:
            shapes, grid = shapely.from_wkb(self.second[second_layer.SHAPES].values), Cells.of(data)
            shapes = projections.reproject(shapes, Cells.of(self.data).crs, grid.crs, grid.middle)
        return Pieces(data, self.formula.covariates, self.exposure, shapes, pixel_area)

    def _totals(self, pieces: Pieces) -> Array:
        if (dims := columns.variable(pieces.data, self.response).dims) != AREAS:
            raise DataError(f"{self.response!r} must be a total by area, but varies along {dims}.")
        areas, empty = pieces.areas, np.bincount(pieces.area, pieces.exposed) == 0
        totals = validation.counts(areas.column(self.response), self.response, areas.names)
        fault, remedy = (
            f"positive with no {self.exposure!r}",
            "Correct one, or set the total to NaN.",
        )
        validation.refuse(empty & (totals > 0), self.response, fault, remedy, areas.names)
        return totals

    def _margins(self, pieces: Pieces, new: xr.Dataset | None = None) -> Margins | None:
        if (second := self.second) is None:
            return None
        if new is not None and second_layer.TOTAL in new:
            changed = new[second_layer.TOTAL].reset_coords(drop=True)
            second = second.copy(
                data=changed.reindex({second_layer.DIM: second[second_layer.DIM].values})
            )
        return Margins(pieces, self._totals(pieces), second)

    @property
    def _low(self) -> Array:
        return self.pieces.coverage < overlaps.LOW_COVERAGE

    @property
    def pilot(self) -> Pilot:
        return self.regression.pilot

    @property
    def starts(self) -> dict[str, Any]:
        scale = self.regression.scale
        return self.pilot.values | ({scale.name: scale.value(scale.start)} if scale else {})

    def slope_belief(self) -> tuple[Array, Array]:
        """Mean and precision of the standardised slopes, from the totals alone."""
        full = self.pilot.coef_precision
        return self.pilot.coef[1:], full[1:, 1:] - np.outer(full[0, 1:], full[0, 1:]) / full[0, 0]

    def people(self, slopes: Array) -> Array:
        """Expected people by pixel at these standardised slopes and the pilot's other values."""
        pieces, (log_mean, share) = self.pieces, self.regression.sums.split(slopes)
        guess = self.regression.sizes * np.exp(self.pilot.coef[0] + log_mean + self.pilot.latent)
        people = share * np.where(np.isnan(self.totals), guess, self.totals)[pieces.area]
        if self.margins is not None:
            by_zone = np.maximum(np.bincount(pieces.zone, people), 1e-300)
            people *= (self.margins.expected(np.log(by_zone)) / by_zone)[pieces.zone]
        return pieces.by_pixel(people)

    @cached_property
    def within_effects(self) -> list[Effect]:
        """What is sampled of the field within areas, if a second stage depends on it."""
        if (within := self.regression.within) is None:
            return []
        name, areas, count = f"{self.prefix}within", self.effect.coords, len(self.pieces)
        spread, piece = Independent(len(self.totals), lambda _: 1.0), np.arange(count)
        return [
            Effect(f"{name}_spread", areas, spread, self.lattice.index),
            Effect(name, {"piece": piece}, StandardIcar(within.adjacency, ""), piece),
        ]

    def add(self, name: str, belief: tuple[Array, Array], people: bool = True) -> Built:
        """Add the stage to the model in context. ``belief`` guides the sampling of the slopes."""
        pieces, regression, count = self.pieces, self.regression, len(self.totals)
        response = name, "counted_area", self.lattice.labels[regression.observed]
        fixed, (field,), values = add_regression(regression, response, belief)
        standard, (log_mean, share) = fixed.standard, fixed.parts
        if regression.scale is not None:
            values = {**values, regression.scale.name: regression.scale.add()}
        if not people:
            return Built(standard[1:], None)
        amount = shared(np.nan_to_num(self.totals))
        if np.isnan(self.totals).any():
            unknown = shared(regression.sizes * np.isnan(self.totals))
            if isinstance(family := regression.family, NoisyPoisson):
                unknown = unknown * family.growth(family.symbolic_shape(values), xp=pt)
            amount = amount + unknown * pt.exp(standard[0] + log_mean + field)
        if self.varies:
            log_rate = pt.log(share) + self._add_within(field, values)
            share = ops.shares(log_rate, shared(pieces.starts))[1]
        by_piece = share * ops.gather(amount, pieces.area, count)
        if self.margins is not None:
            zones = len(pieces.zone_area)
            by_zone = ops.scatter(by_piece, pieces.zone, zones) + 1e-100
            factor = self.margins.symbolic(pt.log(by_zone)) / by_zone
            by_piece = by_piece * ops.gather(factor, pieces.zone, zones)
        return Built(standard[1:], ops.scatter(by_piece, pieces.pixel, len(pieces.cells)))

    def _add_within(self, field: Tensor, values: Values) -> Tensor:
        within, scale, count = self.regression.within, self.regression.scale, len(self.totals)
        assert within is not None and scale is not None
        spread, standard = (effect.add_near_prior({}, {}) for effect in self.within_effects)
        scaling, field_sd = self.regression.scaling, values[self.regression.sd.name]
        sds = scaling.area_sds(values[scale.name], field_sd, spread, pt)
        trend = within.trend.tocoo()
        pulls = ops.gather(field * scaling.trend(field_sd), trend.col, count) * shared(trend.data)
        random = departure(
            ops.gather(sds, self.pieces.area, count), standard, shared(within.variance)
        )
        return ops.scatter(pulls, trend.row, len(self.pieces)) + random

    def with_covariates(self, rows: Rows) -> Rows:
        """The cells that can be given a population. Losing new ones in a fitted area warns."""
        fitted = Lattice(self.data, GRID, self.pieces.cells.index)
        matter = (rows.nodes(fitted) >= 0) & (rows.data is not self.data)
        return rows.complete(self.layers, matter, "are predicted as NaN")

    def imputation(self, draws: Draws, new: xr.Dataset, whole: bool = True) -> Imputation:
        """Under the covariates and totals of ``new``, in the fitted areas."""
        if new is self.data:
            return self.regression.imputation(draws, self.totals, self.margins, whole=whole)
        cells.require_same_coordinates(self.data, new, self.formula.covariates)
        names = [*self.formula.covariates, *filter(None, [self.exposure]), self.response]
        if Cells.of(self.data).holds(new):
            scene = overwritten(self.data, new, names)
        else:
            by_area = [name for name in names if name not in self.layers]
            scene = overlaps.overlay(overwritten(self.data, new, by_area), new)
        pieces = self._pieces(scene, self.pieces.pixel_area)
        matrix = self.design.on(pieces.table, len(pieces), pieces.names)
        totals, margins = self._totals(pieces), self._margins(pieces, new)
        return self.regression.imputation(draws, totals, margins, (pieces, matrix), whole)

    def simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[dict[str, Any], Array]:
        """New totals by name, and the whole people in each piece who make them up."""
        pieces, regression = self.pieces, self.regression
        regression.draw_effects(values, rng)
        if isinstance(family := regression.family, NoisyPoisson):
            for effect in self.within_effects:
                values.setdefault(effect.name, effect.draw(values, rng))
        one = {name: np.asarray(value)[None] for name, value in values.items()}
        if isinstance(family, NoisyPoisson):
            effects = family.effects(rng, self.totals.shape, family.shape(values))
            one[f"{self.prefix}area_effect"] = effects[None]
        imputed = regression.imputation(one, np.full(len(self.totals), np.nan))
        people = imputed.joint(np.zeros(1, int), rng)[0]
        totals = np.where(np.isnan(self.totals), np.nan, np.bincount(pieces.area, people))
        found = {self.response: pieces.areas.replaced(self.response, totals)}
        if self.margins is not None and self.second is not None:
            sums = np.bincount(pieces.zone_second[pieces.zone] + 1, people, self.second.size + 1)
            unknown = np.isnan(self.margins.second)
            found[second_layer.TOTAL] = self.second.copy(data=np.where(unknown, np.nan, sums[1:]))
        return found, people

    @cached_property
    def merge_scores(self) -> merge_check.Scores | None:
        def refit(pieces: Pieces, order: Array, totals: Array, links: Any) -> AreaRegression:
            design, graph = (
                (self.design.terms, self.design.matrix[order]),
                (np.arange(len(totals)), links),
            )
            priors = Priors(self._priors.used)
            rules = WithinRules(self.regression.rules.scaling) if self.varies else None
            return AreaRegression(pieces, design, totals, graph, priors, self.prefix, rules)

        baseline = f"weighting by {self.exposure}" if self.exposure else "area weighting"
        with threadpool_limits(1):
            return merge_check.run(
                self.pieces, self.totals, self.lattice.adjacency(), refit, baseline
            )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {scores.caption: scores.table} if (scores := self.merge_scores) else {}

    def checks(self, otherwise: Status) -> list[Check]:
        """``otherwise`` is the status of a failure on merged areas."""
        low, least = np.flatnonzero(self._low), self.pieces.coverage.min()
        message = f"Usable pixels cover at least {least:.0%} of every area."
        if low.size:
            names = self.pieces.areas.names(low)
            message += f" {low.size} are below {overlaps.LOW_COVERAGE:.0%}: {names}."
        advice = "Their totals go to the covered part. Extend the layers if people live outside it."
        few = "Too few neighbouring areas have totals to test the map by merging them."
        scores = self.merge_scores
        return [
            scores.check(otherwise, self.varies)
            if scores
            else Check(merge_check.NAME, "note", few),
            graph_check("area graph", self.lattice, intrinsic=True),
            Check.of("coverage", not low.size, "note", message, advice),
        ]

    def unknown_totals(self, draws: Draws) -> list[Check]:
        """Says when the heavy tail of an area's own effect makes a predicted mean mislead."""
        family, unknown = self.regression.family, np.flatnonzero(np.isnan(self.totals))
        if not isinstance(family, NoisyPoisson) or not unknown.size:
            return []
        ratio = float(np.mean(family.growth(family.shape(draws))))
        message = (
            f"Areas without a total: {self.pieces.areas.names(unknown)}. The chance that one is "
            f"far denser than its neighbours raises its mean by {ratio - 1:.0%}."
        )
        advice = "Quote the interval of their counts, or the median of predict(draws=...)."
        return [Check.of("unknown totals", ratio < 1.1, "note", message, advice)]

    def partial_effects(self, draws: Draws) -> list[Curve]:
        coef, label = draws[self.coefficients.name], f"log density of {self.response}"
        return marginal_effects.partial_effects(self.design, self.pieces.table, coef, label)

    def equations(self) -> list[str]:
        predictor, field = linear(self.coefficients.name, self.design.terms), self.effect.name
        size, within, prefix = self.exposure or "size", f"{self.prefix}within", self.prefix
        more = f" + {prefix}area_effect + {within}" * self.varies
        found = [
            f"{self.response} in a pixel ~ Poisson({size} · exp({predictor} + {field}{more}))",
            f"Only their sums by area{' and by a second layer' * bool(self.margins)} are observed.",
            f"{field} ~ intrinsic CAR over the areas, with conditional sd {field}_sd / √neighbours",
        ]
        if not self.varies:
            return found
        sd = self.regression.scaling.words(f"{field}_sd")
        empty = ", and one for nearly empty areas" * bool(self.regression.rules.parks)
        return [
            *found,
            f"{prefix}area_effect ~ a mixture of three normals, whose sds follow {field}_sd{empty}",
            f"{within} = a trend towards the neighbours' {field} + an intrinsic CAR over the "
            f"area's pixels, with a median sd of {within}_scale · {sd}. "
            "It leaves the area's total as it is.",
        ]
