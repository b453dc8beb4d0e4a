"""Gaussian smoothing of weighted locations in a window, by binning."""

from functools import cached_property

import numpy as np
from scipy import ndimage, signal, special

from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.windows import Window
from spatialbayes.errors import DataError, positive
from spatialbayes.numerics import Array
from spatialbayes.patterns.estimators import masks

_MOST_CELLS = 2048


def narrowest(window: Window) -> float:
    """The smallest bandwidth that the bins resolve."""
    return float(window.sides.max() / _MOST_CELLS)


class Smoother:
    """A Gaussian kernel on a lattice over the window, with six bins to a bandwidth if it can."""

    def __init__(self, window: Window, bandwidth: float) -> None:
        self.window, self.bandwidth = window, positive("bandwidth", bandwidth)
        if bandwidth < narrowest(window):
            raise DataError(
                f"A bandwidth of {bandwidth:g} is too small for a window {window.sides.max():g} "
                f"across. Use at least {1.05 * narrowest(window):.3g}, in the coordinates' units."
            )
        count = np.clip(2 ** np.ceil(np.log2(6 * window.sides.max() / bandwidth)), 256, _MOST_CELLS)
        shares, self.steps = masks.coverage(window, int(count))
        self.shares = np.pad(shares, 1)  # so that locations on the edge lie between nodes

    def density(self, xy: Array, weights: Array) -> Array:
        """The weighted sum of kernels at each node, without edge correction."""
        rows, columns = self.shares.shape
        image = np.zeros(rows * columns)
        for start in range(0, len(xy), 2**20):
            part = slice(start, start + 2**20)
            place = np.clip(self._position(xy[part]), 0, [[rows - 1.001], [columns - 1.001]])
            node = place.astype(int)
            (v, u), flat = place - node, node[0] * columns + node[1]
            for offset, share in ((0, 1 - v), (columns, v)):
                image += np.bincount(flat + offset, weights[part] * share * (1 - u), image.size)
                image += np.bincount(flat + offset + 1, weights[part] * share * u, image.size)
        return self._blur(image.reshape(rows, columns)) / float(self.steps.prod())

    def at(self, image: Array, xy: Array) -> Array:
        return ndimage.map_coordinates(image, self._position(xy), order=1, mode="nearest")

    def mass(self, xy: Array) -> Array:
        """The share of the kernel around each location that lies in the window."""
        if not self.window.rectangular:
            return self.at(self._mass, xy)
        low, high = ((np.reshape(self.window.bounds, (2, 1, 2)) - xy) / self.bandwidth) / np.sqrt(2)
        return np.asarray(np.prod((special.erf(high) - special.erf(low)) / 2, axis=1))

    def integral(self, density: Array) -> float:
        """Of the edge-corrected density over the window."""
        return float(np.sum(density * self.shares / self._mass) * self.steps.prod())

    @cached_property
    def _mass(self) -> Array:
        return np.asarray(np.maximum(self._blur(self.shares), 1e-12))

    def _position(self, xy: Array) -> Array:
        return np.asarray(((xy - self.window.bounds[:2]) / self.steps + 0.5).T[::-1])

    def _blur(self, image: Array) -> Array:
        for axis, step in enumerate(self.steps[::-1]):
            # Linear binning and interpolation each add a sixth of a squared bin to the variance.
            width = np.sqrt(max((self.bandwidth / step) ** 2 - 1 / 3, 0.5))
            reach = min(int(7 * width) + 1, image.shape[axis])
            kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
            kernel = np.expand_dims(kernel / (width * np.sqrt(2 * np.pi)), 1 - axis)
            image = signal.fftconvolve(image, kernel, mode="same", axes=axis)
        return image


def centres(grid: Cells) -> Array:
    """The grid's cell centres as (x, y) rows, in the order of its flattened layers."""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(grid.x.centres, grid.y.centres)])


def smooth(xy: Array, weights: Array, window: Window, grid: Cells, bandwidth: float) -> Array:
    """Weight per unit area at each cell's centre, and NaN where that is outside the window.

    The sum of kernels is divided by the kernel's mass in the window, so a constant stays one.
    """
    smoother, places = Smoother(window, bandwidth), centres(grid)
    inside, result = window.contains(places), np.full(len(places), np.nan)
    density = smoother.density(xy, np.broadcast_to(weights, len(xy)))
    result[inside] = smoother.at(density, places[inside]) / smoother.mass(places[inside])
    return result.reshape(grid.shape)
