"""People per pixel, given posterior draws of a population regression and the area totals."""

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from spatialbayes.latent.families.poisson import poisson_draw
from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.softmax import shares
from spatialbayes.outputs.surfaces import Block


class Imputation:
    """A known total is multinomial among its area's pieces; without one they are Poisson.

    ``matrix`` and ``coef`` include the intercept; ``field`` is (draws, areas).
    """

    def __init__(
        self, pieces: Pieces, matrix: Array, totals: Array, coef: Array, field: Array
    ) -> None:
        self.pieces, self.matrix, self.totals, self.coef = pieces, matrix, totals, coef
        self.log_weight = np.log(pieces.weight)
        self.log_sum = np.array(
            [shares(matrix @ draw + self.log_weight, pieces.starts)[0] for draw in coef]
        )
        self.log_rate = self.log_sum + field  # of each area's total
        self.by_pixel = sp.csr_array(graphs.selector(pieces.pixel, len(pieces.cells)).T)
        self._known = ~np.isnan(totals)
        self._amount = np.where(self._known, totals, np.exp(np.minimum(self.log_rate, 700.0)))

    def block(self, sums: sp.csr_array) -> Block:
        """For units that are each the sum of some pieces in different areas."""
        piece, starts = sums.indices, sums.indptr
        area = self.pieces.area[piece]
        log_share = (
            self.coef @ self.matrix[piece].T + self.log_weight[piece] - self.log_sum[:, area]
        )
        share = np.minimum(np.exp(log_share), 1.0)
        expected, known = share * self._amount[:, area], self._known[area]

        def draw(unit: int, rng: np.random.Generator) -> Array:
            own = range(starts[unit], starts[unit + 1])
            parts = [
                rng.binomial(int(self.totals[area[k]]), share[:, k])
                if known[k]
                else poisson_draw(rng, expected[:, k])
                for k in sorted(own, key=lambda k: self.log_weight[piece[k]])
            ]
            return np.sum(parts, axis=0)

        mean = np.add.reduceat(expected, starts[:-1], axis=1)
        variance = np.add.reduceat(expected * (1.0 - share * known), starts[:-1], axis=1)
        with np.errstate(divide="ignore"):
            return Block(np.log(mean), mean, variance, draw)

    def pixels(self, index: Array) -> Block:
        return self.block(self.by_pixel[index])

    def integers(self, keep: Array, rng: np.random.Generator) -> Array:
        """Joint counts as (kept draws, pieces), which add up to every known total."""
        counts, starts = np.empty((len(keep), len(self.pieces))), self.pieces.starts
        for area, total in enumerate(self.totals):
            own = slice(starts[area], starts[area + 1])
            share = softmax(self.coef[keep] @ self.matrix[own].T + self.log_weight[own], axis=1)
            amount = (
                int(total) if self._known[area] else poisson_draw(rng, self._amount[keep, area])
            )
            counts[:, own] = rng.multinomial(amount, share)
        return counts
