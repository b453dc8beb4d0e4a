"""Simulated change that has given local class proportions and indicator semivariograms.

This is the MAP annealing of Brown, Goovaerts, Burnicki and Li (2002). Every statistic is a count,
of cells or of pairs, and enters the objective as ``weight * (count - target) ** 2`` with a weight
inverse to its target. One cell's move then changes the objective by the relative errors that it
touches, whatever the size of the map and however rare the transition.

Kinds of change are numbered from 0. The next number is for cells that keep their class.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spatialbayes.landcover.change import indicators
from spatialbayes.numerics import Array, kernel

LEVELS = 128  # classes of probability, four to each doubling of the odds
_EVEN = 88  # the level that starts at even odds
# Their weight by sweep, against 1 for the mean over lags. A cell can only be moved by adding one
# and removing another, which a heavy weight from the start would prevent where changes are few.
_PROPORTIONS = (0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.3)
_FLOOR = 10.0  # added to a target, so that a count near 0 does not outweigh the rest
_CROSS = 0.2  # a smaller target, as a share of its scale, is weighted as if it were this
_TOTALS = 10.0  # the weight of a change's whole amount, against that in one level
_GROUPS = 64
_SWEEPS = 40
_CLOSE = 0.02  # relative error at which to stop
_RARE, _STUCK, _CYCLES = (20, 100), 0.07, 5  # cells, share of the sill, and tries
_STALLED = 0.02  # share of the objective that a sweep must remove


class State(NamedTuple):
    """The map, and each statistic's excess over its target, which moves keep up to date."""

    labels: Array  # kind of change on the flattened lattice, padded with -1
    strides: Array  # by lag, the distance in `labels` between the cells of a pair
    kind: Array  # by earlier and later class
    place: Array  # in `labels`, of each cell that may change
    origin: Array  # its earlier class
    current: Array  # its later class
    level: Array  # its class of probability for each later class, or -1 if that is impossible
    cell_excess: Array  # by kind and level, with the sum over levels last
    cell_weight: Array
    pair_excess: Array  # by lag and two kinds
    pair_weight: Array


@dataclass(frozen=True)
class Pattern:
    """Semivariograms of change, and the share of the map that made each change."""

    kinds: Array  # rows of (earlier class, later class)
    lags: Array  # rows of (rows down, columns right)
    semivariances: Array  # by lag and two kinds
    shares: Array

    def at(self, shares: Array) -> Array:
        """The same correlations, with the sills of another amount of change."""
        old, new = indicators.sills(self.shares), indicators.sills(shares)
        # A change that was never seen has no known pattern, so it is taken as uncorrelated.
        known = (old != 0) & ~np.isnan(self.semivariances)
        return new * np.divide(self.semivariances, old, out=np.ones(known.shape), where=known)


@kernel(inline="always")
def _growth(weight: float, excess: float, step: int) -> float:
    return weight * step * (2 * excess + step)


@kernel(inline="always")
def _cost(
    labels: Array, strides: Array, excess: Array, weight: Array, place: int, old: int, new: int
) -> float:
    """The change in the semivariograms' part of the objective if one cell changed its kind."""
    total, none = 0.0, excess.shape[1] - 1
    for j in range(len(strides)):
        one, two = labels[place - strides[j]], labels[place + strides[j]]
        valid = (one >= 0) + (two >= 0)
        olds, news = (one == old) + (two == old), (one == new) + (two == new)
        total += _growth(weight[j, old, old], excess[j, old, old], 2 * olds - valid)
        total += _growth(weight[j, new, new], excess[j, new, new], valid - 2 * news)
        if one == none and two == none:
            continue
        total += _growth(weight[j, old, new], excess[j, old, new], news - olds)
        times = 1 + (one == two)
        for side in range(3 - times):
            other = two if side else one
            if other >= 0 and other != old and other != new:
                total += _growth(weight[j, old, other], excess[j, old, other], times)
                total += _growth(weight[j, new, other], excess[j, new, other], -times)
    return total


@kernel(inline="always")
def _count(labels: Array, strides: Array, excess: Array, place: int, step: int) -> None:
    """Add or remove one cell's pairs."""
    own = labels[place]
    for j in range(len(strides)):
        for side in (-1, 1):
            other = labels[place + side * strides[j]]
            if other >= 0 and other != own:
                excess[j, own, own] += step
                excess[j, other, other] += step
                excess[j, own, other] -= step
                excess[j, other, own] -= step


@kernel
def visit(state: State, first: int, last: int, forced: int = -1) -> float:
    """Give each of a run of cells its best class in turn, and return the objective's change.

    With ``forced``, they take that class wherever it is possible, whatever it costs.
    """
    labels, strides, kind, places, origins, current, level = state[:7]
    cell_excess, cell_weight, pair_excess, pair_weight = state[7:]
    total = 0.0
    for cell in range(first, last):
        place, now = places[cell], current[cell]
        old, was = labels[place], level[cell, now]
        leaving = _growth(cell_weight[old, was], cell_excess[old, was], -1)
        leaving += _growth(cell_weight[old, LEVELS], cell_excess[old, LEVELS], -1)
        best, least = now, 0.0
        for later in range(level.shape[1]):
            band = level[cell, later]
            if later == now or band < 0 or (forced >= 0 and later != forced):
                continue
            new = kind[origins[cell], later]
            cost = leaving + _growth(cell_weight[new, band], cell_excess[new, band], 1)
            cost += _growth(cell_weight[new, LEVELS], cell_excess[new, LEVELS], 1)
            cost += _cost(labels, strides, pair_excess, pair_weight, place, old, new)
            if cost < least or forced >= 0:
                best, least = later, cost
        if best != now:
            new = kind[origins[cell], best]
            _count(labels, strides, pair_excess, place, -1)
            labels[place], current[cell] = new, best
            _count(labels, strides, pair_excess, place, 1)
            cell_excess[old, was] -= 1
            cell_excess[new, level[cell, best]] += 1
            cell_excess[old, LEVELS] -= 1
            cell_excess[new, LEVELS] += 1
            total += least
    return total


@kernel
def _draw(
    chances: Array, origins: Array, kind: Array, uniform: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    """Independent later classes, levels, and expected and drawn counts by kind and level."""
    level, current = np.full(chances.shape, -1, np.int8), origins.copy()
    expected, drawn = np.zeros((count + 1, LEVELS)), np.zeros((count + 1, LEVELS))
    for cell in range(len(origins)):
        origin, left = origins[cell], uniform[cell]
        certain = chances[cell, origin] == 0 and chances[cell].sum() > 0.999
        level[cell, origin] = -1 if certain else 0
        left *= 0.999 if certain else 1.0  # so that rounding cannot leave it as it was
        for later in range(chances.shape[1]):
            chance, new = np.float64(chances[cell, later]), kind[origin, later]
            if new == count or chance <= 0:
                continue
            odds = chance / max(1 - chance, 1e-12)
            band = min(max(int(np.floor(4 * np.log2(odds))) + _EVEN, 0), LEVELS - 1)
            level[cell, later] = band
            expected[new, band] += chance
            if 0 <= left < chance:
                current[cell] = later
                drawn[new, band] += 1
            left -= chance
    return current, level, expected, drawn


def _with_sums(counts: Array) -> Array:
    return np.column_stack([counts, counts.sum(axis=1)])


class Annealer:
    """One realisation, which begins as an independent draw at each cell.

    ``start`` holds classes on a north-up lattice, -1 for nodata, and ``chances`` has a last axis of
    later classes. A cell whose chances of change are 0 or NaN keeps its class.
    """

    def __init__(
        self, start: Array, chances: Array, pattern: Pattern, rng: np.random.Generator
    ) -> None:
        self._start, self._rng = start, rng
        count, classes, lags = len(pattern.kinds), chances.shape[-1], pattern.lags
        kind = np.full((classes, classes), count, np.int16)
        kind[tuple(pattern.kinds.T)] = np.arange(count)
        free = np.flatnonzero((start >= 0) & ((kind < count)[start] & (chances > 0)).any(axis=-1))

        # The path takes random groups of cells in turn, each in memory order. Like a shuffle it
        # spreads moves evenly over the map, but it does not miss the cache at every cell.
        group = rng.integers(_GROUPS, size=len(free), dtype=np.uint8)
        self.cells = free[np.argsort(group, kind="stable")]
        self._bounds = np.r_[0, np.cumsum(np.bincount(group, minlength=_GROUPS))]
        origin = start.ravel()[self.cells].astype(np.int8)
        own = chances.reshape(-1, classes)[self.cells].astype(np.float32, copy=False)
        current, level, expected, drawn = _draw(own, origin, kind, rng.random(len(own)), count)

        # Rounding at random keeps the mean, even of a change expected in less than one cell.
        running = np.floor(expected.cumsum(axis=1) + rng.random((count + 1, 1)))
        self.cell_targets = _with_sums(np.diff(running, prepend=0))
        self._cell_weight = np.r_[np.ones(LEVELS), _TOTALS] / (_with_sums(expected) + _FLOOR)
        self._cell_weight[count] = 0

        labels = np.where(start < 0, np.int16(-1), np.int16(count))
        labels.flat[self.cells] = kind[origin, current]
        sums, pairs = indicators.hard(labels, count, lags)
        shares = running[:count, -1] / max(np.count_nonzero(start >= 0), 1)
        self.pair_targets = 2 * pairs[:, None, None] * pattern.at(shares)
        self._scale = 2 * pairs[:, None, None] * indicators.scales(shares)
        room = (0, 0), (0, 1), (0, 1)
        size = np.maximum(np.abs(self.pair_targets), _CROSS * self._scale)
        # Long lags all measure the amount of change; the pattern is in the short ones.
        nearness = 1 / np.abs(lags).max(axis=1)
        pair_weight = (nearness / nearness.sum())[:, None, None] / (size + _FLOOR)

        margin = int(np.abs(lags).max())
        width = start.shape[1] + 2 * margin
        rows, columns = np.divmod(self.cells, start.shape[1])
        self.state = State(
            np.pad(labels, margin, constant_values=-1).ravel(),
            lags @ np.array([width, 1]),
            kind,
            (rows + margin) * width + columns + margin,
            origin,
            current,
            level,
            _with_sums(drawn) - self.cell_targets,
            self._cell_weight.copy(),
            np.pad(sums - self.pair_targets, room),
            np.pad(pair_weight, room),
        )

    @property
    def objective(self) -> float:
        state = self.state
        cells = np.sum(state.cell_weight * state.cell_excess**2)
        return float(cells + np.triu(state.pair_weight * state.pair_excess**2).sum())

    @property
    def classes(self) -> Array:
        later = self._start.copy()
        later.flat[self.cells] = self.state.current
        return later

    def run(self) -> int:
        """Anneal, and again if a rare change is stuck short of its pattern. Returns the sweeps."""
        sweeps, amounts = 0, self.cell_targets[:-1, LEVELS]
        rare = (_RARE[0] <= amounts) & (amounts <= _RARE[1])
        for _ in range(_CYCLES):
            sweeps += self._cycle()
            off = np.abs(self.state.pair_excess[:, :-1, :-1]) > _STUCK * self._scale
            if not off[:, rare][..., amounts > 0].any():
                break
        return sweeps

    def _cycle(self) -> int:
        """Sweep until the targets are met or the objective stalls."""
        for sweep in range(_SWEEPS):
            emphasis = _PROPORTIONS[min(sweep, len(_PROPORTIONS) - 1)]
            self.state.cell_weight[:] = emphasis * self._cell_weight
            before, gain = self.objective, 0.0
            for group in self._rng.permutation(_GROUPS):
                first, last = self._bounds[group : group + 2]
                middle = self._rng.integers(first, last + 1)  # so that no part is always first
                gain -= visit(self.state, middle, last, -1) + visit(self.state, first, middle, -1)
            settled = gain <= _STALLED * before or not self.missed(_CLOSE).any()
            if settled and sweep + 1 >= len(_PROPORTIONS):
                break
        return sweep + 1

    def missed(self, tolerance: float) -> Array:
        """Whether each kind is off by over this share of its amount or sill, and beyond chance."""
        amounts = self.cell_targets[:-1, LEVELS]

        def beyond(excess: Array, size: Array) -> Array:
            return np.asarray(np.abs(excess) > np.maximum(tolerance * size, 2 * np.sqrt(size + 4)))

        pairs = beyond(self.state.pair_excess[:, :-1, :-1], self._scale).any(axis=(0, 2))
        return np.asarray(pairs | beyond(self.state.cell_excess[:-1, LEVELS], amounts))


def rescale(chances: Array, wanted: dict[int, float]) -> Array | None:
    """Multiply the odds of some later classes, so that their expected counts are those wanted.

    ``chances`` has a row for each cell of one earlier class. Returns None if no factors will do.
    """
    chances = chances.astype(float)
    chances[:, [later for later, amount in wanted.items() if amount == 0]] = 0
    chances[chances.sum(axis=1) == 0] = np.nan  # certain to make a change that is now ruled out
    movable = ~np.isnan(chances[:, 0])
    columns = [later for later, amount in wanted.items() if amount > 0]
    amounts, part = np.array([wanted[later] for later in columns]), chances[movable]
    for _ in range(200):
        part /= part.sum(axis=1, keepdims=True)
        chosen = part[:, columns]
        expected = chosen.sum(axis=0)
        if np.all(np.abs(expected - amounts) <= 1e-6 * amounts):
            chances[movable] = part
            return np.nan_to_num(chances)
        # Newton's method on the log factors, in steps short enough not to overshoot.
        step = np.linalg.lstsq(np.diag(expected) - chosen.T @ chosen, amounts - expected)[0]
        part[:, columns] *= np.exp(step / max(np.abs(step).max(), 1))
    return None
