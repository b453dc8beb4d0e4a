"""Empirical semivariograms."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import xarray as xr

from spatialbayes.data import space
from spatialbayes.data.geometry import lattice
from spatialbayes.data.rows import GRID, SITES, Rows
from spatialbayes.data.space import Space, TimeScale
from spatialbayes.errors import DataError, whole_number
from spatialbayes.numerics.gp import semivariance


def variogram(
    values: xr.DataArray,
    other: xr.DataArray | None = None,
    *,
    bins: int | Sequence[float] = 15,
    directions: Sequence[float] | None = None,
    tolerance: float = 22.5,
) -> xr.Dataset:
    """Half the mean squared difference between pairs, by distance, at points or on a grid.

    Returns ``semivariance``, ``pairs`` and their mean ``distance`` by ``bin``. With a time, only
    pairs at one time count. Beyond 20,000 values, a fixed random sample of them is used.

    Parameters
    ----------
    values
        A variable of a Dataset from ``sb.data``, or one computed from such variables.
    other
        A second variable, for the cross semivariogram at the places that have both.
    bins
        Their edges, each bin holding its upper one; or their number, up to a third of the extent.
    directions
        Degrees clockwise from north. Each takes the pairs within ``tolerance`` degrees of it.
    """
    both = {"first": values, "second": values if other is None else other}
    if not all(isinstance(layer, xr.DataArray) for layer in both.values()):
        raise DataError("Pass variables, as in sb.explore.variogram(data['zinc']).")
    rows = Rows.of(lattice.prepare(xr.Dataset(both)), "first")
    first, second = map(rows.column, both)
    if rows.dims not in (SITES, GRID) or {first.dtype.kind, second.dtype.kind} != {"f"}:
        raise DataError("A variogram needs one number per site or cell.")
    if np.isinf(first + second).any() or (known := ~np.isnan(first + second)).sum() < 2:
        raise DataError("A variogram needs finite values at two places or more. Check them.")
    rows, first, second = rows.keep(known), first[known], second[known]
    frame, times = Space.of(rows), TimeScale.of(rows)
    points = np.vstack([frame.positions(rows), times.steps(rows) if times else np.zeros(len(rows))])
    if np.ndim(bins):
        edges = np.asarray(bins, dtype=float)
    else:
        edges = np.linspace(0, space.extent(points) / 3, whole_number("bins", bins) + 1)
    if len(edges) < 2 or edges[0] < 0 or not np.all(np.diff(edges) > 0):
        raise DataError(f"bins must be a count, or increasing distances from 0 up, not {bins!r}.")
    if not (isinstance(tolerance, Real) and 0 < tolerance <= 90):
        raise DataError(f"tolerance must be above 0 and at most 90 degrees, not {tolerance!r}.")
    angles = [None] if directions is None else np.ravel(directions).astype(float).tolist()
    lines = [semivariance.semivariogram(points, first, second, edges, a, tolerance) for a in angles]
    table = np.stack(lines, axis=1)
    dims = "direction", "bin"
    result = xr.Dataset(
        {
            "semivariance": (dims, table[2]),
            "pairs": (dims, table[0].astype(int)),
            "distance": (dims, table[1], {"units": frame.unit}),
        },
        {"lower": ("bin", edges[:-1]), "upper": ("bin", edges[1:])},
        {"long_name": "semivariance" if other is None else "cross semivariance"},
    )
    if directions is None:
        return result.squeeze("direction")
    return result.assign_coords(direction=angles)
