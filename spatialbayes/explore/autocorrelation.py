"""Moran's I."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from scipy import stats

from spatialbayes.data.geometry import lattice
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import AREAS, GRID, SITES, Rows
from spatialbayes.data.space import Space
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array
from spatialbayes.numerics.gp import ordering


def moran(values: xr.DataArray) -> pd.Series:
    """Moran's I of one value per unit, with binary weights. Missing units are skipped.

    Points are linked to their six nearest, and values at one point are averaged.

    Returns ``I``, its ``expectation`` and ``variance`` under random permutation, the ``z`` score,
    and the one-sided ``p`` for positive correlation.

    Parameters
    ----------
    values
        A variable of a Dataset from ``sb.data``, or ``fit.residuals()``.
    """
    if not isinstance(values, xr.DataArray):
        raise DataError("Pass one variable, as in sb.explore.moran(data['rate']).")
    rows = Rows.of(lattice.prepare(values.to_dataset(name="value")), "value")
    column = rows.column("value")
    if rows.dims not in (AREAS, GRID, SITES) or column.dtype.kind != "f":
        raise DataError(
            f"Moran's I needs one number per site, area or cell, not values along {rows.dims}."
        )
    known = np.isfinite(column)
    place, links = neighbourhood(rows.keep(known))
    result = statistic(np.bincount(place, column[known]) / np.bincount(place), links)
    if result is None:
        raise DataError("Moran's I needs at least 4 values that vary, some of them neighbours.")
    return result


def neighbourhood(rows: Rows) -> tuple[Array, sp.csr_array]:
    """Each row's place, and the links between places."""
    if rows.place_dims == SITES:
        positions = Space.of(rows).positions(rows).T
        first, place = ordering.distinct(positions)
        return place, ordering.nearest_graph(positions[first])
    places, place = np.unique(rows.places, return_inverse=True)
    return place, Lattice(rows.data, rows.place_dims, places).adjacency()


def statistic(values: Array, links: sp.csr_array) -> pd.Series | None:
    """None where it is undefined."""
    n, total, degree = float(len(values)), float(links.sum()), links.sum(axis=1)
    if n < 4 or not total or not np.ptp(values):
        return None
    z = values - values.mean()
    value, expectation = n / total * (z @ (links @ z)) / (z @ z), -1 / (n - 1)
    s1, s2, kurtosis = 2 * total, 4 * degree @ degree, n * np.sum(z**4) / (z @ z) ** 2
    square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * total**2)
    square -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * total**2)
    variance = square / ((n - 1) * (n - 2) * (n - 3) * total**2) - expectation**2
    if variance < 1e-12 / n:  # every permutation gives the same value
        return None
    score = (value - expectation) / np.sqrt(variance)
    moments = {"I": value, "expectation": expectation, "variance": variance}
    return pd.Series(moments | {"z": score, "p": stats.norm.sf(score)})
