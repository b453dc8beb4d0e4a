"""A point pattern cut into tiles, which are its observations for residuals and scores."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats

from spatialbayes.data.geometry import projections
from spatialbayes.data.rows import GRID, Rows
from spatialbayes.latent.families.poisson import poisson_draw
from spatialbayes.models.point_process.loglinear import Loglinear
from spatialbayes.models.point_process.pseudolikelihood import Pseudolikelihood
from spatialbayes.numerics import Array
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.surfaces import Block, Surface, Units

COLUMN = "points per tile"
_ABOUT, _NODES = 200, 400  # tiles in the window's bounds; nodes kept in one


def poisson_block(means: Array) -> Block:
    means = np.maximum(means, 1e-300)
    return Block(
        np.log(means),
        means,
        means,
        lambda i, rng: poisson_draw(rng, means[:, i]),
        density=lambda y: stats.poisson.logpmf(y, means),
    )


class Tiles:
    """They depend on the window alone, so all models of a pattern share them."""

    def __init__(self, owner: Pseudolikelihood) -> None:
        self.owner, pattern = owner, owner.trend.pattern
        corner, spans = np.array(pattern.window.bounds[:2]), pattern.window.sides
        counts = np.clip(np.round(spans * np.sqrt(_ABOUT / spans.prod())), 2, _ABOUT).astype(int)
        self._frame = corner, spans, counts
        self.edges = [corner[k] + spans[k] * np.linspace(0, 1, counts[k] + 1) for k in (0, 1)]
        # Nodes lie on a grid of their own, so each is counted whole in the tile of its midpoint.
        self._node = self.holding(owner.quadrature.nodes.xy)
        self._point = self.holding(owner.given.points.xy[owner.counted])
        self.size = int(counts.prod())
        self.counts = np.bincount(self._point, minlength=self.size)
        self.areas = np.bincount(self._node, owner.objective.weight, self.size)
        x, y = (corner[k] + spans[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1))
        layer = GRID, self.counts.reshape(len(y), len(x)).astype(float)
        data = xr.Dataset({COLUMN: layer}, {"y": y, "x": x})
        data = projections.with_crs(data, projections.crs_of(pattern.data))
        self.rows = Rows(data, GRID, np.flatnonzero(self.areas + self.counts))

    def holding(self, xy: Array) -> Array:
        corner, spans, counts = self._frame
        index = np.minimum((xy - corner) / spans * counts, counts - 1).astype(int)
        return np.asarray(index @ [1, counts[0]])

    def within(self, units: Array, xy: Array) -> Array:
        """Whether places lie in any of these scored tiles."""
        return np.isin(self.holding(xy), self.rows.index[units])

    def residuals(self, expected: Array) -> tuple[Rows, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.rows, ((self.counts - expected) / np.sqrt(expected))[self.rows.index]

    def surface(self, mean: Callable[[int], Array]) -> Surface:
        """Of the counts, given a tile's expected one by draw."""

        def block(units: Units) -> Block:
            return poisson_block(np.transpose([mean(k) for k in self.rows.index[units]]))

        return Surface(self.rows, COLUMN, block)

    def expected(self, coef: Array) -> Array:
        return np.bincount(self._node, self.owner.objective.masses(coef), self.size)

    def terms(self, coef: Array) -> Array:
        """Each tile's part of the log pseudolikelihood."""
        logs = self.owner.rows @ coef + self.owner.offsets
        return np.bincount(self._point, logs, self.size) - self.expected(coef)

    def conditionals(self, coef: Array) -> Iterator[Conditional]:
        """For a Poisson process, whose tiles are independent. ``coef`` is by draw."""
        owner, order = self.owner, np.argsort(self._node, kind="stable")
        nodes = np.split(order, np.cumsum(np.bincount(self._node, minlength=self.size)))
        covariance = np.linalg.inv(owner.precision)
        for unit, tile in enumerate(self.rows.index):
            totals, own = owner.rows[self._point == tile].sum(axis=0), nodes[tile]
            part = Loglinear(totals, owner.objective.rows[own], owner.objective.weight[own])
            part = part.condensed(owner.centre, covariance, _NODES)
            mean = (np.exp(coef @ part.rows.T) @ part.weight)[:, None]
            replicate = partial(lambda mean, rng: rng.poisson(mean), mean)
            logs = coef @ totals + owner.offsets[self._point == tile].sum()
            yield Conditional(np.array([unit]), logs[:, None] - mean, replicate)
