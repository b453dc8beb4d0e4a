"""A Poisson process whose log intensity is a trend plus a Matérn field."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, FitWarning, warn
from spatialbayes.latent.families.poisson import poisson_draw
from spatialbayes.latent.predict import sum_of_terms
from spatialbayes.models.base import Start
from spatialbayes.models.point_process import predict, simulate, tiles
from spatialbayes.models.point_process.base import OnePattern, PatternModel, some_draws
from spatialbayes.models.point_process.cox import counts
from spatialbayes.models.point_process.cox.counts import Counts
from spatialbayes.models.point_process.gibbs import interactions
from spatialbayes.models.point_process.pseudolikelihood import Pseudolikelihood
from spatialbayes.models.point_process.trend import Trend, share_design
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description
from spatialbayes.outputs.predictive_densities import Composite, Scored
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Draws, Surface, thinned
from spatialbayes.parameters.priors import Priors

_NO_SCORE = (
    "A Cox process has no LOO, WAIC or composite score, since a tile's own points decide the field "
    "in it. Use fit.cross_validate(), or sb.compare(fits, method='block')."
)
METHOD = (
    "as a log-Gaussian Cox process (Møller et al. 1998), through their counts in {cells:,} cells, "
    "with {words}."
)
_MOST_ROUGHNESS = 0.05  # within a cell, which raises expected numbers by about half as much
_CROWDED, _MANY_POINTS = 20, 20_000  # a replicate beyond both, the former times the observed


def poisson_tiles(trend: Trend, pooled: bool = False) -> tiles.Tiles:
    """Those of the model without the field, so that the two can be compared."""
    rule = interactions.rule_of(None, trend.pattern.types)
    return tiles.Tiles(Pseudolikelihood(trend, rule, 0.0, None, pooled=pooled))


class CoxModel(PatternModel):
    """What the Cox processes of one pattern and of several share."""

    no_loo, reach, hidden = _NO_SCORE, 0.0, counts.HIDDEN
    counts: Counts

    def build(self) -> dict[str, Start]:
        return self.counts.build()

    def composite_score(self, border: float) -> Composite:
        raise DataError(_NO_SCORE)


class CoxProcess(CoxModel, OnePattern):
    options, title = ("field",), "Log-Gaussian Cox process"

    def read(
        self,
        priors: Priors,
        formula: str,
        field: str,
        spacing: float | None,
        quadrature: Any,
        lattice: list[float] | None = None,
    ) -> None:
        trend = Trend(Pattern.of(self.data), formula)
        coefficients, own = share_design([trend], priors), poisson_tiles(trend)
        self.assemble(own, Counts([own], priors, field, spacing, quadrature, lattice), 0)
        layout, term = self.counts.layout, self.counts.field
        self.arguments["lattice"] = [layout.spacing, layout.margin]
        self.arguments["quadrature"] = self.cells.across
        self.parameters, self.effects = [coefficients, *term.reported], term.effects
        self.sampler = self.counts.sampler

    def assemble(self, own: tiles.Tiles, whole: Counts, position: int) -> None:
        """As the pattern at that position among those of ``whole``."""
        self.tiles, self.counts, self._position = own, whole, position
        self.trend, self.cells = own.owner.trend, whole.cells[position]
        self.pattern, self.observed_area = self.trend.pattern, own.owner.observed_area
        self.scored, self.covariates = [Scored("", tiles.COLUMN, own.rows)], list(self.trend.layers)
        self.targets = [*predict.targets(self.pattern), predict.FIELD]
        self.maps = ["intensity", predict.FIELD]

    def without(self, units: Array) -> "CoxProcess":
        reduced = copy(self)
        reduced.counts = self.counts.without([units])
        return reduced

    def _field(self, draws: Draws, rows: Rows) -> tuple[Rows, Any]:
        own = replace(rows, data=rows.data.assign_coords({counts.POSITION: self._position}))
        fitted = own.data if rows.data is self.data else self.data
        kept, effect, _ = sum_of_terms([self.counts.field], own, fitted, draws, True)
        return replace(rows, index=kept.index), effect

    def _in_cells(self, draws: Draws, cells: Array) -> Array:
        """The field, as (draws, cells)."""
        rows, count = self.counts.starts[self._position] + cells, len(draws["coef"])
        effects = self.counts.field.effects
        return np.asarray(
            sum(draws[e.name].reshape(count, -1) @ e.loadings(rows).T for e in effects)
        )

    def _expected(self, draws: Draws, cells: Array) -> Array:
        logs = draws["coef"] @ self.cells.matrix[cells].T + self._in_cells(draws, cells)
        return np.asarray(self.cells.exposure[cells] * np.exp(logs))

    def tile_mean(self, draws: Draws, tile: int) -> Array:
        return np.asarray(
            self._expected(draws, np.flatnonzero(self.cells.tile == tile)).sum(axis=1)
        )

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        if not target:
            return self.tiles.surface(partial(self.tile_mean, draws))
        standard = draws["coef"] @ self.trend.coefficients.to_standard.T
        field = partial(self._field, draws)
        return predict.surface(self.tiles.owner.given, target, new, standard, field)

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        standard = draws["coef"] @ self.trend.coefficients.to_standard.T
        field, spacing = partial(self._field, draws), self.counts.layout.spacing
        widest = spacing / 2 if target.endswith("intensity") else np.inf
        return predict.summand(self.tiles.owner.given, target, new, standard, field, widest)

    def residuals(self, draws: Draws) -> tuple[Rows, Array]:
        """Of the tiles' counts, against their posterior mean."""
        draws = thinned(draws, 200)
        means = [self.tile_mean(draws, tile).mean() for tile in range(self.tiles.size)]
        return self.tiles.residuals(np.array(means))

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        draw_field(self.counts, values, rng)
        return self.scattered(values, rng).data

    def scattered(self, values: Values, rng: np.random.Generator) -> Pattern:
        """Points, given the field. Each box is filled, and then cut to the window."""
        pieces, one = self.cells.pieces, {name: np.array([own]) for name, own in values.items()}
        field = self._in_cells(one, np.arange(len(self.cells.counts)))[0, pieces.cell]
        logs = self.trend.matrix(pieces.at)[0] @ values["coef"] + pieces.offset + field
        mean = pieces.sides.prod(axis=1) * np.exp(np.minimum(logs, 200.0))
        if mean.sum() > simulate.MOST_POINTS:
            raise DataError(
                f"These parameters give over {simulate.MOST_POINTS:,} points. Set a lower "
                "coef[Intercept] or field_sd in params."
            )
        box = np.repeat(np.arange(len(mean)), rng.poisson(mean))
        xy = pieces.corner[box] + pieces.sides[box] * rng.random((len(box), 2))
        inside = self.pattern.window.contains(xy)
        return self.pattern.with_points(xy[inside], pieces.at.marks[box[inside]])

    def replicates(self, draws: Draws, count: int, rng: np.random.Generator) -> Iterator[Pattern]:
        """Each with a new field. The fitted one would bring back any clustering at all."""
        most: float = max(_CROWDED * len(self.pattern.xy), _MANY_POINTS)
        for values in some_draws(draws, count, rng):
            for effect in self.counts.field.effects:
                values[effect.name] = effect.draw(values, rng)
            if len((pattern := self.scattered(values, rng)).xy) > most:
                most = np.inf  # once is enough
                warn(
                    f"A replicate has {len(pattern.xy):,} points, where {len(self.pattern.xy):,} "
                    "were seen, so this may be slow. The data say little about the field: tighten "
                    "the priors of field_sd and lengthscale.",
                    FitWarning,
                )
            yield pattern

    def checks(self, draws: Draws) -> list[Check]:
        return [*self.counts.field.checks(draws), *self.cell_checks(draws)]

    def cell_checks(self, draws: Draws) -> list[Check]:
        cells, rng = self.cells, np.random.default_rng(0)
        roughness = cells.roughness(draws["coef"].mean(axis=0))
        every, few = np.arange(len(cells.counts)), thinned(draws, 100)
        each = ({name: own[[k]] for name, own in few.items()} for k in range(len(few["coef"])))
        replicated = [_pairs(poisson_draw(rng, self._expected(one, every))) for one in each]
        pairs, usual = _pairs(cells.counts), np.mean(replicated)
        return [
            Check.of(
                "quadrature",
                roughness < _MOST_ROUGHNESS,
                "warn",
                f"The points are counted in {len(every):,} cells, within which the log trend has "
                f"a variance of {roughness:.2g}.",
                f"The covariates are finer than the cells. Set quadrature={2 * cells.across}.",
            ),
            Check.of(
                "close pairs",
                pairs <= usual + 3 * np.std(replicated) + 1,
                "note",
                f"{pairs:,} pairs of points share a cell, and the fit expects {usual:,.0f}.",
                "The points cluster more finely than the field can. Try a smaller spacing=, or "
                "field='exponential'.",
            ),
        ]

    def describe(self) -> Description:
        term = self.counts.field
        method = METHOD.format(cells=len(self.cells.counts), words=term.words[0])
        return Description(
            [f"log intensity(u) = {self.trend.equation} + field(u)", *term.equations],
            f"We modelled {self.cells.counts.sum():,} points {method}",
        )


def draw_field(whole: Counts, values: dict[str, Any], rng: np.random.Generator) -> None:
    """The lattice was chosen for the model's own points, so it may not suit these values."""
    whole.regression.draw_effects(values, rng)
    for check in whole.field.checks({name: np.array([own]) for name, own in values.items()}):
        if check.status != "pass":
            warn(f"The simulated field is in doubt. {check.message} {check.advice}", FitWarning)


def _pairs(counts: Array) -> int:
    return int(np.sum(counts * (counts - 1)) // 2)
