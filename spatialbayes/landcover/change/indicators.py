"""Semivariograms of indicators on a north-up lattice, and their models.

A hard map holds small integers, with -1 for nodata. A soft one has a last axis of probabilities.
"""

from dataclasses import dataclass

import numpy as np

from spatialbayes.numerics import Array

# One lag in each direction, as rows down and columns right.
DIRECTIONS = {
    "north_south": (1, 0),
    "east_west": (0, 1),
    "northwest_southeast": (1, 1),
    "northeast_southwest": (1, -1),
}
MODELS = ("nugget", "exponential", "spherical")
_CHUNK = 2_000_000


def offsets(directions: tuple[str, ...], lags: int) -> Array:
    """Rows and columns between the two cells of a pair, by direction and then by lag."""
    return np.array([np.multiply(DIRECTIONS[d], h + 1) for d in directions for h in range(lags)])


def ends(values: Array, offset: Array) -> tuple[Array, Array]:
    """Views of the first and second cell of every pair."""
    down, right = offset
    rows, columns = max(values.shape[0] - down, 0), max(values.shape[1] - abs(right), 0)
    first, second = max(-right, 0), max(right, 0)
    return (
        values[:rows, first : first + columns],
        values[down : down + rows, second : second + columns],
    )


def hard(labels: Array, count: int, lags: Array) -> tuple[Array, Array]:
    """Sums over pairs of the products of two indicators' differences, and the numbers of pairs.

    Labels below ``count`` have an indicator. The label ``count`` is for all other valid cells.
    """
    size, shifted = count + 2, labels.astype(np.int32) + 1
    sums, pairs = np.empty((len(lags), count, count)), np.empty(len(lags), int)
    for j, offset in enumerate(lags):
        first, second = ends(shifted, offset)
        table = np.bincount((first * size + second).ravel(), minlength=size**2)
        table = table.reshape(size, size)[1:, 1:]
        pairs[j], table = table.sum(), table + table.T
        sums[j] = (np.diag(table.sum(axis=1)) - table)[:count, :count]
    return sums, pairs


def soft(values: Array, lags: Array) -> tuple[Array, Array]:
    """As `hard`, for indicators between 0 and 1 that are all NaN at nodata."""
    count = values.shape[-1]
    sums, pairs = np.zeros((len(lags), count, count)), np.zeros(len(lags), int)
    rows = max(_CHUNK // values[0].size, 1)
    for j, offset in enumerate(lags):
        first, second = ends(values, offset)
        for top in range(0, len(first), rows):
            gaps = (first[top : top + rows] - second[top : top + rows]).reshape(-1, count)
            gaps = gaps[~np.isnan(gaps[:, 0])].astype(float)
            sums[j] += gaps.T @ gaps
            pairs[j] += len(gaps)
    return sums, pairs


def semivariances(sums: Array, pairs: Array) -> Array:
    """NaN at lags that have no pairs."""
    return sums / np.where(pairs > 0, 2.0 * pairs, np.nan)[:, None, None]


def changes(before: Array, after: Array, kinds: Array, classes: int) -> Array:
    """Each cell's row in ``kinds``, a table of (from, to); one more if it made none of them."""
    table = np.full((classes + 1, classes + 1), len(kinds), np.int16)
    table[tuple(kinds.T)] = np.arange(len(kinds))
    table[-1] = table[:, -1] = -1
    return np.asarray(table[before, after])


def shares_of(labels: Array, count: int) -> Array:
    valid = labels[labels >= 0]
    return np.bincount(valid, minlength=count)[:count] / max(len(valid), 1)


def sills(shares: Array) -> Array:
    """Covariances of exclusive indicators with these means: their semivariograms far apart."""
    return np.asarray(np.diag(shares) - np.outer(shares, shares))


def scales(shares: Array) -> Array:
    """The unit of error: a direct sill, or for a cross curve the geometric mean of the two."""
    spread = np.sqrt(shares * (1 - shares))
    return np.outer(spread, spread)


def rise(model: int | Array, scaled: Array) -> Array:
    """From 0 to 1, with the distance in ranges. The exponential reaches 95% at its range."""
    within = np.minimum(scaled, 1)
    shapes = np.ones_like(scaled), 1 - np.exp(-3 * scaled), 1.5 * within - 0.5 * within**3
    return np.asarray(np.choose(model, shapes))


@dataclass(frozen=True)
class Models:
    """A model for each of many curves. The sill includes the nugget, and ranges are in lags."""

    model: Array
    nugget: Array
    sill: Array
    range: Array

    def at(self, lags: Array) -> Array:
        scaled = lags / np.where(self.model == 0, 1.0, self.range)[..., None]
        risen = rise(self.model[..., None], scaled)
        return np.asarray(self.nugget[..., None] + (self.sill - self.nugget)[..., None] * risen)


def fit(curves: Array, pairs: Array) -> Models:
    """Fit curves of shape (indicator, indicator, lag), weighting each lag by its pairs over it.

    Given the range the problem is linear, so a scan of ranges finds the best fit without starting
    values, however flat or ragged the curve. No model changes sign. A direct one cannot fall; a
    cross one can shrink, as it does when two kinds of change tend to touch.
    """
    direct = np.eye(len(curves), dtype=bool)
    if not pairs.any():
        return Models(np.zeros(direct.shape, int), *np.full((3, *direct.shape), np.nan))
    lags = np.flatnonzero(pairs) + 1.0
    weight, values = pairs[pairs > 0] / lags, curves[..., pairs > 0]
    weight = weight / weight.sum()
    level = values @ weight
    model, reach = np.zeros(direct.shape, int), np.zeros(direct.shape)
    nugget, sill = level.copy(), level.copy()
    margin = 1e-10 * (values**2 @ weight)  # so that rounding cannot find structure in a flat curve
    best, sign = (values - level[..., None]) ** 2 @ weight, np.where(direct, 1, -1)
    for shape in (1, 2) if len(lags) > 1 else ():
        for candidate in np.geomspace(1.5 * lags[0], 3 * lags[-1], 60):
            risen = rise(shape, lags / candidate)
            basis = np.stack([1 - risen, risen])
            for free in ([0, 1], [1], [0]):
                pair = np.zeros((*direct.shape, 2))
                root = np.sqrt(weight)
                pair[..., free] = (values * root) @ np.linalg.pinv(basis[free] * root)
                loss = (values - pair @ basis) ** 2 @ weight
                valid = (sign[..., None] * pair >= 0).all(axis=-1)
                better = valid & ~(direct & (pair[..., 1] < pair[..., 0])) & (loss < best - margin)
                best[better], model[better], reach[better] = loss[better], shape, candidate
                nugget[better], sill[better] = pair[better].T
    return Models(model, nugget, sill, reach)
