"""The support in which an observation is a sum over the pieces of a polygon, under a log link."""

from typing import Any

import numpy as np

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.latent.pilot import Pilot
from spatialbayes.latent.supports.base import FixedPart, Support
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.softmax import shares
from spatialbayes.parameters.coefficients import Coefficients, Guide


class AreaSums(Support):
    """The predictor is the log of an area's mean rate. ``matrix`` has a row for each piece."""

    curved = True

    def __init__(
        self,
        coefficients: Coefficients,
        matrix: Array,
        weight: Array,
        starts: Array,
        observed: Array,
    ) -> None:
        super().__init__(coefficients, matrix)
        self.starts, self.observed = starts, observed
        self.sizes = np.add.reduceat(weight, starts[:-1])
        # Relative to the area's size, which the family holds as its exposure.
        self.log_weight = np.log(weight / np.repeat(self.sizes, np.diff(starts)))

    def split(self, slopes: Array) -> tuple[Array, Array]:
        """Each area's log mean rate and each piece's share, at standardised slopes."""
        return shares(self.standard[:, 1:] @ slopes + self.log_weight, self.starts)

    def predictor(self, arguments: Array) -> tuple[Array, Array]:
        log_mean, share = self.split(arguments[1:])
        jacobian = np.add.reduceat(share[:, None] * self.standard, self.starts[:-1])
        return (arguments[0] + log_mean)[self.observed], jacobian[self.observed]

    def add(self, pilot: Pilot, guide: Guide, given: Any) -> FixedPart:
        """``given`` is a mean and precision that guide the slopes. The parts are as in `split`."""
        count, log_weight, starts = len(self.sizes), shared(self.log_weight), shared(self.starts)
        matrix = shared((self.standard * self.coefficients.scales).T[1:])
        # How far the intercept falls when one area's offset rises by one.
        unabsorbed = 1.0 + pilot.loading @ pilot.response[:, 0]
        leverage = pilot.weight * unabsorbed / pilot.coef_precision[0, 0]
        select = shared(graphs.selector(self.observed, count).T @ leverage)

        def split(slopes: Tensor) -> list[Tensor]:
            return list(ops.shares(ops.combine(slopes, matrix) + log_weight, starts))

        # Large totals pin the intercept to a thin ridge that curves with the slopes, so its
        # coordinate is measured from that ridge and is independent of theirs.
        precision = np.zeros(pilot.coef_precision.shape)
        precision[0, 0], precision[1:, 1:] = pilot.coef_precision[0, 0], given[1]
        level = pilot.coef[0] + leverage @ (pilot.offset - pilot.coef[0])
        coef, standard = self.coefficients.add(
            Guide(np.r_[level, given[0]], precision, bend=lambda b: -(select * split(b)[0]).sum())
        )
        parts = split(ops.rest(coef))
        offset = standard[0] + ops.gather(parts[0], self.observed, count)
        return FixedPart(standard, standard - shared(pilot.coef), offset, parts)
