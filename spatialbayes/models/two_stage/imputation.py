"""People per pixel, given posterior draws of a population regression and the area totals."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from spatialbayes.latent.families.poisson import poisson_draw
from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.models.two_stage.second_layer import Margins
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.softmax import shares
from spatialbayes.outputs.surfaces import Block

_AT_ONCE = 1_000_000  # draws times pieces


class Imputation:
    """A known total is multinomial among its zone's pieces; without one they are Poisson.

    ``matrix`` and ``coef`` include the intercept; ``field`` is (draws, areas). ``within`` gives
    further log rates, as (draws, pieces), and ``noise`` what each area's own effect adds to the log
    of an unknown total. Unless ``whole``, a second layer gives each zone its expected count.
    """

    def __init__(
        self,
        pieces: Pieces,
        matrix: Array,
        totals: Array,
        coef: Array,
        field: Array,
        within: Callable[..., Array] | None = None,
        noise: Array | float = 0.0,
        margins: Margins | None = None,
        whole: bool = True,
    ) -> None:
        self.pieces, self.matrix, self.totals, self.coef = pieces, matrix, totals, coef
        self.field, self.within, self.noise = field, within, noise
        self.margins, self.whole, self.log_weight = margins, whole, np.log(pieces.weight)
        self.by_pixel = sp.csr_array(graphs.selector(pieces.pixel, len(pieces.cells)).T)
        self._known = ~np.isnan(totals)[pieces.zone_area] if margins is None else margins.known

    @cached_property
    def log_rate(self) -> Array:
        """Of each area's total, without its own effect."""
        rates = (self.matrix @ draw + self.log_weight for draw in self.coef)
        return np.array([shares(rate, self.pieces.starts)[0] for rate in rates]) + self.field

    def _log_rates(self, piece: Array) -> Array:
        plain = self.coef @ self.matrix[piece].T + self.log_weight[piece]
        return np.asarray(plain if self.within is None else plain + self.within(piece))

    @cached_property
    def _log_sum(self) -> Array:
        """Of the rates in each zone."""
        if self.within is None and self.margins is None:
            return np.asarray(self.log_rate - self.field)
        zone, width = self.pieces.zone, max(1, _AT_ONCE // len(self.coef))
        result = np.full((len(self.coef), len(self.pieces.zone_area)), -np.inf)
        for piece in np.array_split(np.arange(len(zone)), -(-len(zone) // width)):
            zones, starts = np.unique(zone[piece], return_index=True)
            found = _log_sums(self._log_rates(piece), starts)
            result[:, zones] = np.logaddexp(result[:, zones], found)
        return result

    @cached_property
    def expected(self) -> Array:
        """In each zone, given the totals."""
        amount, unknown = np.tile(self.totals, (len(self.coef), 1)), np.isnan(self.totals)
        if unknown.any():
            amount[:, unknown] = np.exp(np.minimum(self.log_rate + self.noise, 700.0))[:, unknown]
        if len(area := self.pieces.zone_area) == len(self.totals) and self.margins is None:
            return amount
        whole = _log_sums(self._log_sum, np.unique(area, return_index=True)[1])
        logs = self._log_sum + (np.log(np.maximum(amount, 1e-300)) - whole)[:, area]
        return (
            np.array([self.margins.expected(row) for row in logs]) if self.margins else np.exp(logs)
        )

    @cached_property
    def _amount(self) -> Array:
        if self.margins is None or not self.whole:
            return self.expected
        rng = np.random.default_rng([0, 6])
        return np.array([self.margins.counts(draw, rng) for draw in self.expected])

    def shares(self, piece: Array) -> Array:
        """Of their zones' counts, by draw."""
        log_share = self._log_rates(piece) - self._log_sum[:, self.pieces.zone[piece]]
        return np.asarray(np.minimum(np.exp(log_share), 1.0) * self.pieces.exposed[piece])

    def block(self, sums: sp.csr_array) -> Block:
        """For units that are each the sum of some pieces in different zones."""
        piece, starts = sums.indices, sums.indptr
        zone, share = self.pieces.zone[piece], self.shares(piece)
        expected, known = share * self._amount[:, zone], self._known[zone]

        def draw(unit: int, rng: np.random.Generator) -> Array:
            own = range(starts[unit], starts[unit + 1])
            parts = [
                rng.binomial(self._amount[:, zone[k]].astype(int), share[:, k])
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

    def joint(self, keep: Array, rng: np.random.Generator | None = None) -> Array:
        """As (kept draws, pieces), adding up to every known total: counts, or else their means."""
        result, starts = np.empty((len(keep), len(self.pieces))), self.pieces.zone_starts
        for piece in np.array_split(np.arange(result.shape[1]), -(-result.size // _AT_ONCE)):
            result[:, piece] = self.coef[keep] @ self.matrix[piece].T + self.log_weight[piece]
            if self.within is not None:
                result[:, piece] += self.within(piece, keep)
        for zone, amount in enumerate(self._amount[keep].T):
            own = slice(starts[zone], starts[zone + 1])
            share = softmax(result[:, own], axis=1)
            if rng is None:
                result[:, own] = amount[:, None] * share * self.pieces.exposed[own]
            else:
                count = amount.astype(int) if self._known[zone] else poisson_draw(rng, amount)
                result[:, own] = rng.multinomial(count, share)
        return result


def _log_sums(logs: Array, starts: Array) -> Array:
    """Log-sum-exp over runs of columns."""
    top = np.maximum.reduceat(logs, starts, axis=1)
    spread = np.repeat(top, np.diff(starts, append=logs.shape[1]), axis=1)
    return np.asarray(top + np.log(np.add.reduceat(np.exp(logs - spread), starts, axis=1)))
