"""A window as pixels, for what has no closed form on a polygon."""

from functools import lru_cache

import numpy as np
import rasterio.features
import shapely
from scipy import signal

from spatialbayes.data.pattern.windows import Window
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array

_LOCATIONS = 2**16
_MOST_LOCATIONS = 2**24


@lru_cache(maxsize=4)
def coverage(window: Window, count: int) -> tuple[Array, Array]:
    """The window's share of each cell of its bounds, bottom row first, and the (x, y) steps."""
    size = np.maximum(np.round(count * window.sides / window.sides.max()), 2).astype(int)
    steps = window.sides / size
    if window.rectangular:
        return np.ones(size[::-1]), steps
    split = max(4096 // count, 2)
    scaled = shapely.transform(window.shape, lambda xy: (xy - window.bounds[:2]) / steps * split)
    fine = rasterio.features.rasterize([scaled], tuple(size[::-1] * split), dtype="uint8")
    rows = fine.reshape(size[1], split, -1).sum(axis=1, dtype=np.uint16)
    return rows.reshape(size[1], size[0], split).sum(axis=2) / split**2, steps


@lru_cache(maxsize=2)
def overlap(window: Window) -> tuple[Array, Array]:
    """The share of the window that a shifted copy covers, as a table to interpolate."""
    if window.rectangular:  # the share is bilinear in each quadrant, so this is exact
        return np.outer([0.0, 1.0, 0.0], [0.0, 1.0, 0.0]), window.sides
    shares, steps = coverage(window, 1024)
    table = signal.fftconvolve(shares, shares[::-1, ::-1]) / shares.sum()
    return np.pad(table, 1), steps


@lru_cache(maxsize=2)
def query_locations(window: Window, spacing: float | None = None) -> tuple[Array, Array]:
    """Evenly spread locations in the window, and their distances to its edge."""
    if spacing is None:
        # A golden-ratio lattice. Rows of pixels line up with edges and with rounded coordinates.
        count = int(min(_LOCATIONS * window.sides.prod() / window.area, _MOST_LOCATIONS / 4))
        k = np.arange(count) + 0.5
        shares = np.column_stack([k / count, k * (np.sqrt(5) - 1) / 2 % 1])
        xy = window.bounds[:2] + shares * window.sides
    elif spacing < (least := np.sqrt(window.sides.prod() / _MOST_LOCATIONS)):
        raise DataError(f"spacing={spacing:g} makes too many pixels. Use more than {least:.3g}.")
    else:
        size = np.maximum(np.round(window.sides / spacing), 1)
        steps = window.sides / size
        axes = [window.bounds[k] + (np.arange(size[k]) + 0.5) * steps[k] for k in (0, 1)]
        xy = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
    xy = xy[window.contains(xy)]
    if not len(xy):
        raise DataError("No test location falls in the window. Use a smaller spacing.")
    return xy, window.edge_distance(xy)
