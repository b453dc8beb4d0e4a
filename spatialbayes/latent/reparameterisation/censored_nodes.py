"""Coordinates for a Gaussian process where it is seen only through a bound.

As the noise vanishes, a censored value's likelihood becomes a wall, at which NUTS diverges. Beyond
the bound these coordinates move the field only as fast as the noise allows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.regression import Regression
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values


class CensoredNodes:
    """Those with no exact value, each with the bound of its first row that is nearer the pilot."""

    def __init__(self, regression: Regression, rows: Array) -> None:
        pilot, effect, family = regression.pilot, regression.effects[0], regression.family
        assert family.censoring is not None
        self.noise, self.size = str(family.noise), np.array([effect.field.size])
        self.nodes, bounds = (
            effect.node[regression.observed][rows],
            family.censoring.bounds[:, rows],
        )
        upper = np.abs(bounds - pilot.offset[rows] - pilot.latent[self.nodes]).argmin(axis=0)
        room = bounds[upper, np.arange(len(rows))] - pilot.offset[rows]
        self._limits = shared(np.vstack([room, -pilot.jacobian[rows].T]))
        process: Any = effect.field
        sd, length = process.weights(pilot.values)
        # A node's variance given all the others follows that given the earlier ones.
        self._steps = len(process.pattern.indices) + np.argsort(process.pattern.order)[self.nodes]
        precision = process.precision([sd, length]).diagonal()[self.nodes]
        self._share = shared(np.exp(-2 * process.factor(length)[self._steps]) / precision / sd**2)
        self.sign = shared(2.0 * upper - 1)

    @classmethod
    def of(cls, regression: Regression) -> "CensoredNodes | None":
        family = regression.family
        if not (family.censoring and family.normal and family.noise) or regression.effects[1:]:
            return None
        node, rows = regression.effects[0].node[regression.observed], family.censoring.rows
        rows = rows[~np.isin(node[rows], np.delete(node, rows))]
        rows = rows[np.unique(node[rows], return_index=True)[1]]
        return cls(regression, rows) if rows.size else None

    def inputs(self, change: Tensor, values: Values, prior: Tensor) -> list[Tensor]:
        """By node: the field at its bound, the map's slope beyond, and the bend's squared width."""
        variance = self._share * values["field_sd"] ** 2 * pt.exp(2 * prior[self._steps])
        limits = ops.combine(pt.concatenate([np.ones(1), change]), self._limits)
        return [limits, (1 + variance / values[self.noise] ** 2) ** -0.5, variance]

    def forward(self, u: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The field, by a hyperbola at each node, and the log Jacobian."""
        (limits, slope, variance), own = inputs, u[self.nodes]
        inside = self.sign * (limits - own)
        root, bend = pt.sqrt(inside**2 + variance), (1 - slope) / 2
        moved = ops.scatter_rows(self.sign * bend * (inside - root), self.nodes, self.size)
        return u + moved, pt.log(1 - bend + bend * inside / root).sum()

    def backward(self, field: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        (limits, slope, variance), own = inputs, field[self.nodes]
        inside, bend = self.sign * (limits - own), (1 - slope) / 2
        before = ((1 - bend) * inside - bend * pt.sqrt(inside**2 + slope * variance)) / slope
        return field + ops.scatter_rows(self.sign * (inside - before), self.nodes, self.size)
