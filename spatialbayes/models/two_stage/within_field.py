"""How the log rate varies inside areas. The model's card gives the reasons for its constants.

The totals say nothing about it but its scale, so it only shares an area's total out. It is a trend
towards the neighbours' fields, plus an intrinsic CAR over each area's pieces.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf.factorisation import Factor
from spatialbayes.numerics.gmrf.fields import IcarCovariance
from spatialbayes.numerics.gmrf.precision import Icar
from spatialbayes.outputs.surfaces import Units

_PULL, _DECAY = 2.0, 10.0  # of the trend: its strength, and an area's size over its squared reach
_SATURATION = 2.5  # above this sd one piece takes most of a total, and the mean stops growing fast
_MOST_FIELDS, _LEAST_FIELDS, _MOST_VALUES = 1000, 100, 60_000_000


def departure(sd: Any, standard: Any, variance: Any) -> Any:
    """A piece's random part, less what would raise the mean share of one that varies more."""
    return sd * standard - _SATURATION * (_SATURATION**2 + sd**2 * variance) ** 0.5


class StandardIcar(Icar):
    def weights(self, values: Any, xp: Any = np) -> list[Any]:
        return [1.0]

    def log_determinant(self, values: Any, xp: Any = np) -> Any:
        return self.unit_log_determinant


class WithinField:
    def __init__(self, pieces: Pieces) -> None:
        self.pieces, (first, second) = pieces, sp.triu(pieces.adjacency()).nonzero()
        inner = pieces.area[first] == pieces.area[second]
        self.adjacency = graphs.from_edges(first[inner], second[inner], len(pieces))
        self._border = np.r_[first[~inner], second[~inner]], np.r_[second[~inner], first[~inner]]

    @cached_property
    def _covariance(self) -> IcarCovariance:
        return IcarCovariance(self.adjacency)

    @cached_property
    def variance(self) -> Array:
        """Of the standard field at a piece, less its weighted mean over the area."""
        area, weight = self.pieces.area, self.pieces.weight
        share = weight / np.bincount(area, weight)[area]
        with_mean = self._covariance.times(share)
        of_mean = np.bincount(area, share * with_mean)[area]
        return np.maximum(self._covariance.diagonal() - 2.0 * with_mean + of_mean, 0.0)

    @cached_property
    def trend(self) -> sp.csr_array:
        """From the areas' field to the pieces: its steps at the borders, diffused inwards."""
        area, ground, (own, other) = self.pieces.area, self.pieces.ground, self._border
        size, count = np.bincount(area, ground), len(area)
        contact = np.minimum(ground[other], 1.0)
        # The border lies this far along the way from the area's middle to its neighbour's.
        way = size[area[own]] ** 0.5 / (size[area[own]] ** 0.5 + size[area[other]] ** 0.5)
        leak = np.bincount(own, contact, count) + _DECAY / size[area]
        factor = Factor(sp.diags_array(self.adjacency.sum(axis=1) + leak) - self.adjacency)
        # Areas do not interact, so one solve serves the k-th neighbour of each.
        pairs, pair = np.unique([area[own], area[other]], axis=1, return_inverse=True)
        rank = np.arange(pairs.shape[1]) - np.searchsorted(pairs[0], pairs[0])
        result = sp.csr_array((count, len(size)))
        for k in range(rank.max(initial=-1) + 1):
            source = np.bincount(own, _PULL * way * contact * (rank[pair] == k), count)
            neighbour = np.arange(len(size))
            neighbour[pairs[0, rank == k]] = pairs[1, rank == k]
            pull = factor.solve(source)
            step = graphs.selector(neighbour[area], len(size)) - graphs.selector(area, len(size))
            result += sp.diags_array(pull * (pull > 1e-3)) @ step
        return sp.csr_array(result)

    @cached_property
    def _noise(self) -> Callable[..., Array]:
        return Icar(self.adjacency, "").noise

    def standard(self, rng: np.random.Generator, count: int) -> Array:
        """Draws of the field at an sd of 1, as (pieces, draws)."""
        return self._covariance.times(self._noise([1.0], rng, count))

    @cached_property
    def _fields(self) -> Array:
        count = int(np.clip(_MOST_VALUES // len(self.pieces), _LEAST_FIELDS, _MOST_FIELDS)) // 20
        fields, rng = np.empty((len(self.pieces), count, 20), "f4"), np.random.default_rng([0, 5])
        for k in range(count):
            fields[:, k] = self.standard(rng, 20)
        return fields.reshape(len(fields), -1)

    def log_rates(self, field: Array, sds: Array, standard: Array | None) -> Callable[..., Array]:
        """From some pieces, and perhaps draws, to (draws, pieces). The first two are by area.

        Without draws of the ``standard`` field, a stock of them from the prior is used in turn,
        each with both signs.
        """
        field, sds = np.ascontiguousarray(field.T, float), np.ascontiguousarray(sds.T, float)

        def at(piece: Array, keep: Units = slice(None)) -> Array:
            turn = np.arange(field.shape[1])[keep]
            if standard is None:
                stock = self._fields[piece]
                own = stock.take(turn // 2 % stock.shape[1], axis=1) * (1.0 - turn % 2 * 2)
            else:
                own = standard[np.ix_(turn, piece)].T
            random = departure(
                sds[:, keep][self.pieces.area[piece]], own, self.variance[piece, None]
            )
            return np.asarray(self.trend[piece] @ field[:, keep] + random).T

        return at
