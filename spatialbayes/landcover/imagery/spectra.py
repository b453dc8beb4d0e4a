"""Noise, extremes and corners of a cloud of pixel spectra.

A block is ``(band, row, column)``, with NaN in every band of a background pixel. The kernels visit
pixels one by one in reading order, so results are the same to the bit however rows are chunked.
"""

import numpy as np
from scipy import linalg, spatial

from spatialbayes.numerics import Array, kernel

_SLOTS = 1 << 16
_CELL_SIZES = (4.0, 1.0, 0.25)  # in standard deviations of the noise


class Moments:
    """Running covariances of the pixels, and of the differences between neighbours."""

    def __init__(self, bands: int, columns: int) -> None:
        self.counts = np.zeros(2, np.int64)  # pixels, pairs
        self._origin, self._sums = np.zeros(bands), np.zeros(bands)
        self._products = np.zeros((2, bands, bands))
        self._above = np.full((bands, columns), np.nan)

    def add(self, block: Array) -> None:
        _accumulate(block, self._above, self._origin, self.counts, self._sums, self._products)

    @property
    def mean(self) -> Array:
        return np.asarray(self._origin + self._sums / self.counts[0])

    @property
    def total(self) -> Array:
        centred = self._products[0] - np.outer(self._sums, self._sums) / self.counts[0]
        return np.asarray(centred / (self.counts[0] - 1))

    @property
    def noise(self) -> Array:
        """A difference holds the noise of two pixels."""
        return np.asarray(self._products[1] / (2 * self.counts[1]))


@kernel
def _accumulate(
    block: Array, above: Array, origin: Array, counts: Array, sums: Array, products: Array
) -> None:
    bands, rows, columns = block.shape
    terms = np.empty((3, bands, columns))  # from the origin, the left and above; 0 if unknown
    for row in range(rows):
        terms[:] = 0.0
        for column in range(columns):
            if np.isnan(block[0, row, column]):
                continue
            if counts[0] == 0:
                origin[:] = block[:, row, column]  # so that a large offset costs no precision
            left = column > 0 and not np.isnan(block[0, row, column - 1])
            up = not np.isnan(above[0, column])
            counts[0] += 1
            counts[1] += int(left) + int(up)
            for band in range(bands):
                value = block[band, row, column]
                terms[0, band, column] = value - origin[band]
                if left:
                    terms[1, band, column] = value - block[band, row, column - 1]
                if up:
                    terms[2, band, column] = value - above[band, column]
        for i in range(bands):
            sums[i] += terms[0, i].sum()
            for j in range(i + 1):
                own = across = down = 0.0
                for column in range(columns):
                    own += terms[0, i, column] * terms[0, j, column]
                    across += terms[1, i, column] * terms[1, j, column]
                    down += terms[2, i, column] * terms[2, j, column]
                products[0, i, j] = products[0, j, i] = products[0, i, j] + own
                products[1, i, j] = products[1, j, i] = products[1, i, j] + across + down
            for column in range(columns):
                above[i, column] = block[i, row, column]


def noise_axes(total: Array, noise: Array) -> tuple[Array, Array]:
    """Falling eigenvalues, and a row of loadings for each, scaled to unit noise variance.

    Directions in which the bands do not vary are left out, so there may be fewer than bands.
    """
    scale = np.sqrt(np.diag(noise))
    scale[scale == 0] = 1.0
    spread, axes = linalg.eigh(noise / np.outer(scale, scale))
    kept = spread > 1e-10 * spread[-1]
    whitening = axes[:, kept] / np.sqrt(spread[kept]) / scale[:, None]
    values, rotation = np.linalg.eigh(whitening.T @ total @ whitening)
    loadings = (whitening @ rotation).T[::-1]
    largest = loadings[np.arange(len(loadings)), np.abs(loadings * scale).argmax(axis=1)]
    return values[::-1], loadings * np.sign(largest)[:, None]


@kernel
def project(block: Array, mean: Array, loadings: Array) -> Array:
    bands, rows, columns = block.shape
    scores = np.zeros((len(loadings), rows, columns))
    for row in range(rows):
        for k in range(len(loadings)):
            for band in range(bands):
                weight, centre = loadings[k, band], mean[band]
                for column in range(columns):
                    scores[k, row, column] += weight * (block[band, row, column] - centre)
    return scores


class Extremes:
    """The ``depth`` pixels that lie furthest along each of some unit directions."""

    def __init__(self, directions: Array, depth: int) -> None:
        count, size = directions.shape
        self._directions = np.ascontiguousarray(directions.T)
        self._reach = np.full((count, depth), -np.inf)
        self._pixels = np.full((count, depth), -1, np.int64)
        self._balls = np.zeros((len(_CELL_SIZES), _SLOTS, size + 1))
        self._seen = 0

    def add(self, scores: Array) -> None:
        flat, bar = scores.reshape(len(scores), -1), self._reach.min(axis=1)
        _rank(flat, self._seen, self._directions, self._reach, self._pixels, bar, self._balls)
        self._seen += flat.shape[1]

    def tally(self) -> tuple[Array, Array]:
        """Flat indices of the extreme pixels, and in how many directions each is extreme."""
        return np.unique(self._pixels[self._pixels >= 0], return_counts=True)


@kernel
def _rank(
    scores: Array,
    first: int,
    directions: Array,
    reach: Array,
    pixels: Array,
    bar: Array,
    balls: Array,
) -> None:
    """A pixel short of every bar by m proves that none within m of it can pass one.

    Bars only rise, so such balls stay empty of winners. They are kept in hashed grids, which spares
    nearly every pixel its projections and changes no result.
    """
    size, count = directions.shape
    along, slots = np.empty(count), np.empty(len(_CELL_SIZES), np.int64)
    for pixel in range(scores.shape[1]):
        if np.isnan(scores[0, pixel]):
            continue
        inside = False
        for level in range(len(_CELL_SIZES)):
            key = 0
            for k in range(size):
                key = (key + int(np.floor(scores[k, pixel] / _CELL_SIZES[level]))) * 40503
                key &= _SLOTS - 1
            slots[level], distance = key, 0.0
            for k in range(size):
                distance += (scores[k, pixel] - balls[level, key, k]) ** 2
            inside = distance < balls[level, key, size]
            if inside:
                break
        if inside:
            continue
        along[:] = 0.0
        for k in range(size):
            score = scores[k, pixel]
            for d in range(count):
                along[d] += directions[k, d] * score
        margin = np.inf
        for d in range(count):
            if along[d] > bar[d]:
                weakest = reach[d].argmin()
                reach[d, weakest], pixels[d, weakest] = along[d], first + pixel
                bar[d] = reach[d].min()
            margin = min(margin, bar[d] - along[d])
        if margin > 1e-6:
            for level in range(len(_CELL_SIZES)):
                for k in range(size):
                    balls[level, slots[level], k] = scores[k, pixel]
                balls[level, slots[level], size] = (margin - 1e-6) ** 2  # clear of rounding


def corners(points: Array, average: int) -> Array:
    """Groups of ``average`` neighbouring points whose means span a simplex that no swap enlarges.

    Averaging comes first, so that a lone outlier counts for less than a cluster.
    """
    count, size = points.shape
    groups = spatial.KDTree(points).query(points, min(average, count))[1].reshape(count, -1)
    means = points[groups].mean(axis=1)

    def heights(base: list[int]) -> Array:
        """Distance from the flat through ``base``, to which the volume is proportional."""
        offsets = means - means[base[0]]
        basis = np.linalg.qr(offsets[base[1:]].T)[0]
        return np.asarray(np.linalg.norm(offsets - offsets @ basis @ basis.T, axis=1))

    def grown(start: int) -> list[int]:
        chosen = [start]
        for _ in range(size):
            chosen.append(int(heights(chosen).argmax()))
        for _ in range(100):
            before = list(chosen)
            for k in range(size + 1):
                height = heights(chosen[:k] + chosen[k + 1 :])
                if height.max() > height[chosen[k]] * (1 + 1e-9):
                    chosen[k] = int(height.argmax())
            if chosen == before:
                break
        return chosen

    tries = [grown(start) for start in np.unique([means.argmin(axis=0), means.argmax(axis=0)])]
    best = max(tries, key=lambda chosen: abs(np.linalg.det(means[chosen[1:]] - means[chosen[0]])))
    return np.asarray(groups[best])
