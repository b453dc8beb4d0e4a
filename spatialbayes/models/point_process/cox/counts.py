"""A Cox process as the engine sees it: a Poisson regression of counts in cells on a field."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np
import shapely
import xarray as xr

from spatialbayes.data.geometry import projections
from spatialbayes.data.rows import SITES, Rows
from spatialbayes.errors import choose, positive, whole_number
from spatialbayes.latent.families.poisson import Poisson
from spatialbayes.latent.pymc_model import add_regression
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.reparameterisation import innovations
from spatialbayes.latent.supports.base import Support
from spatialbayes.latent.terms.base import Domain, Names, Term
from spatialbayes.latent.terms.lattice_field import LatticeField, Layout
from spatialbayes.models.base import SHORT_PATHS, Start, starts_at
from spatialbayes.models.point_process.cox.cells import CountCells
from spatialbayes.models.point_process.cox.grid_effect import GridEffect
from spatialbayes.models.point_process.tiles import Tiles
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.matern_lattice import SMOOTHNESS
from spatialbayes.parameters.priors import Priors

POSITION = "pattern"  # the column that numbers the patterns, which the field takes as its time
HIDDEN = (innovations.NAME,)
_PER_SPACING, _SMOOTH, _MOST_AUTO = 2, 0.02, 100_000  # cells; a variance in one; cells in all
_LARGE = 3000  # nodes, from which long trajectories pay
_LONG = {"target_accept": 0.7, "tune": 250, "maxdepth": SHORT_PATHS}


class Counts:
    """Of one pattern or several, whose cells lie end to end. Each comes with its Poisson tiles.

    ``further`` makes other terms, from the cells' design and the pattern that each belongs to.
    """

    def __init__(
        self,
        tiles: Sequence[Tiles],
        priors: Priors,
        field: str,
        spacing: float | None,
        quadrature: Any,
        lattice: Sequence[float] | None,
        further: Callable[[Array, Array], list[Term]] = lambda *_: [],
    ) -> None:
        self._tiles, self._trends = tiles, [own.owner.trend for own in tiles]
        self._priors, self._kind, self._further = (
            priors,
            choose("field", field, SMOOTHNESS),
            further,
        )
        # The lattice and the prior of the range follow the windows, whatever the cells are.
        outlines = [shapely.get_coordinates(own.pattern.window.shape) for own in self._trends]
        places = [np.r_[own.base.xy, rim] for own, rim in zip(self._trends, outlines, strict=True)]
        self._every = self.sites(places)
        spacing = None if spacing is None else positive("spacing", spacing)
        self.layout = Layout(*lattice) if lattice else self._choose_layout(spacing)
        if quadrature == "auto":
            cells = [self._refined(own) for own in tiles]
        else:
            saved = isinstance(quadrature, list) and len(quadrature) == len(tiles)
            counts = quadrature if saved else [quadrature] * len(tiles)
            cells = [
                CountCells(own.owner.trend, own, whole_number("quadrature", count, 8))
                for own, count in zip(tiles, counts, strict=True)
            ]
        self._assemble(cells, self.layout)
        large = sum(effect.field.size for effect in self.field.effects) > _LARGE
        self.sampler = _LONG if large else {"target_accept": 0.9}

    def sites(self, places: Sequence[Array]) -> Rows:
        (x, y), crs = np.concatenate(places).T, projections.crs_of(self._trends[0].pattern.data)
        position = np.repeat(np.arange(len(places)), [len(own) for own in places])
        coords = {"site": np.arange(len(x)), "x": ("site", x), "y": ("site", y)}
        data = xr.Dataset(coords=coords | {POSITION: ("site", position)})
        return Rows.over(projections.with_crs(data, crs), SITES)

    def _choose_layout(self, spacing: float | None) -> Layout:
        """From the range that a pilot finds on a first lattice."""
        layers = 1 + len(self._tiles) * (len(self._tiles) > 1)
        first = Layout.suiting(self._every, [], layers, None)
        self._assemble([self._cells(own, first.spacing) for own in self._tiles], first)
        reach = self.field.pilot_reach(self.regression.problem())
        return Layout.suiting(self._every, [reach], layers, spacing)

    @staticmethod
    def _cells(tiles: Tiles, size: float) -> CountCells:
        trend = tiles.owner.trend
        return CountCells(trend, tiles, max(int(np.ceil(trend.longest / size)), 8))

    def _refined(self, tiles: Tiles) -> CountCells:
        """Halve the cells until the Poisson model's trend is nearly constant in each."""
        trend, cells = tiles.owner.trend, self._cells(tiles, self.layout.spacing / _PER_SPACING)
        coef = trend.coefficients.to_user @ tiles.owner.centre
        most = CountCells.along(trend, _MOST_AUTO // len(self._tiles))
        while cells.across < min(most, trend.pixels) and cells.roughness(coef) > _SMOOTH:
            cells = CountCells(trend, tiles, min(2 * cells.across, most, trend.pixels))
        return cells

    def _assemble(self, cells: list[CountCells], layout: Layout) -> None:
        self.cells, rows = cells, self.sites([own.xy for own in cells])
        self.starts = np.cumsum([0, *(len(own.counts) for own in cells)])
        time = (POSITION, "independent") if len(cells) > 1 else None
        domain = Domain(rows, self._every, self._every)
        self.field = LatticeField(
            domain, self._kind, layout, time, False, self._priors, 1.0, Names()
        )
        if time is None:
            self.field.effects = [GridEffect.of(self.field.effects[0], cells[0].xy)]
        self._matrix, self._counts, self._exposure = (
            np.concatenate([getattr(own, name) for own in cells])
            for name in ("matrix", "counts", "exposure")
        )
        self.terms = [self.field, *self._further(self._matrix, rows.data[POSITION].values)]
        self.regression = self._regression(np.arange(len(rows)))

    def _regression(self, observed: Array) -> Regression:
        support = Support(self._trends[0].coefficients, self._matrix[observed])
        family = Poisson(self._counts[observed] * 1.0, self._exposure[observed], self._priors, "")
        return Regression(self.terms, support, family, observed)

    def without(self, units: Sequence[Array]) -> "Counts":
        """By pattern, some of its scored tiles. The lattice and priors stay."""
        parts = zip(self.cells, self._tiles, units, strict=True)
        hidden = [np.isin(cells.tile, tiles.rows.index[own]) for cells, tiles, own in parts]
        reduced = copy(self)
        reduced.regression = self._regression(np.flatnonzero(~np.concatenate(hidden)))
        return reduced

    def build(self) -> dict[str, Start]:
        add_regression(self.regression, ("response", "observation", self.regression.observed))
        return starts_at(self.regression.pilot.values)
