"""A point pattern cut into tiles, which are its observations for residuals and scores."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from spatialbayes.data.geometry import projections
from spatialbayes.data.rows import GRID, Rows
from spatialbayes.models.point_process.loglinear import Loglinear
from spatialbayes.models.point_process.pseudolikelihood import Pseudolikelihood
from spatialbayes.numerics import Array
from spatialbayes.outputs.predictive_densities import Conditional

COLUMN = "points per tile"
_ABOUT, _NODES = 200, 400  # tiles in the window's bounds; nodes kept in one


class Tiles:
    """They depend on the window alone, so all models of a pattern share them."""

    def __init__(self, owner: Pseudolikelihood) -> None:
        self.owner, pattern = owner, owner.trend.pattern
        corner, spans = np.array(pattern.window.bounds[:2]), pattern.window.sides
        counts = np.clip(np.round(spans * np.sqrt(_ABOUT / spans.prod())), 2, _ABOUT).astype(int)
        # Nodes lie on a grid of their own, so each is counted whole in the tile of its midpoint.
        self._node, self._point = (
            np.minimum((xy - corner) / spans * counts, counts - 1).astype(int) @ [1, counts[0]]
            for xy in (owner.quadrature.nodes.xy, owner.given.points.xy[owner.counted])
        )
        self.size = int(counts.prod())
        self.counts = np.bincount(self._point, minlength=self.size)
        self.areas = np.bincount(self._node, owner.objective.weight, self.size)
        x, y = (corner[k] + spans[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1))
        layer = GRID, self.counts.reshape(len(y), len(x)).astype(float)
        data = xr.Dataset({COLUMN: layer}, {"y": y, "x": x})
        data = projections.with_crs(data, projections.crs_of(pattern.data))
        self.rows = Rows(data, GRID, np.flatnonzero(self.areas + self.counts))

    def expected(self, coef: Array) -> Array:
        return np.bincount(self._node, self.owner.objective.masses(coef), self.size)

    def terms(self, coef: Array) -> Array:
        """Each tile's part of the log pseudolikelihood."""
        return np.bincount(self._point, self.owner.rows @ coef, self.size) - self.expected(coef)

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
            yield Conditional(np.array([unit]), (coef @ totals)[:, None] - mean, replicate)
