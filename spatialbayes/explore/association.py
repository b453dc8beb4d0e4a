"""Association of a binary layer with itself, by direction and distance."""

import numpy as np
import xarray as xr

from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import rasters
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, whole_number

_STEPS = {"E": (0, 1), "NE": (-1, 1), "N": (-1, 0), "NW": (-1, -1)}  # rows down, columns right


def log_odds_ratios(values: Raster, trials: int = 1, lags: int | None = None) -> xr.DataArray:
    """The binary analogue of a directional correlogram (Agarwal, Gelfand and Silander 2002).

    Each value is the log odds ratio of the 2 x 2 table of all pairs of cells that lie ``lag``
    steps apart in one ``direction``, or NaN if the table has an empty entry. The coordinate
    ``distance`` is in km, or in plane units without a CRS. ``sb.plot.log_odds_ratios`` draws it.

    Parameters
    ----------
    values
        0/1 values, or counts out of ``trials``, whose subpixels are then paired.
    lags
        The longest lag, in cells. Default: a third of the grid's shorter side.
    """
    layer = rasters.raster(values)
    grid = Cells.of(layer)
    share = grid.north_up(layer.values) / whole_number("trials", trials)
    if np.nanmin(share) < 0 or np.nanmax(share) > 1:
        raise DataError(
            f"The layer runs from {layer.min():g} to {layer.max():g}, not from 0 to {trials}. "
            "Set trials=, or pass a 0/1 layer such as (classes == 1).where(classes.notnull())."
        )
    lags = max(1, min(share.shape) // 3) if lags is None else whole_number("lags", lags)
    classes = np.nan_to_num([share, 1 - share])
    padded, (rows, across) = np.pad(classes, [(0, 0), (lags, lags), (lags, lags)]), share.shape
    ratios = np.full((len(_STEPS), lags), np.nan)
    for direction, (down, right) in enumerate(_STEPS.values()):
        for lag in range(1, lags + 1):
            top, left = lags + down * lag, lags + right * lag
            shifted = padded[:, top : top + rows, left : left + across]
            table = np.einsum("aij,bij->ab", classes, shifted)
            if table.all():
                ratios[direction, lag - 1] = np.sum(np.log(table) * [[1, -1], [-1, 1]])
    sides = np.mean(grid.steps(), axis=(1, 2)) / (1000 if grid.crs else 1)
    steps = np.linalg.norm(sides * list(_STEPS.values()), axis=1)
    lag_numbers = np.arange(1, lags + 1)
    dims, units = ("direction", "lag"), {"units": "km" if grid.crs else "plane units"}
    coords = {
        "direction": list(_STEPS),
        "lag": lag_numbers,
        "distance": (dims, np.outer(steps, lag_numbers), units),
    }
    return xr.DataArray(ratios, coords, dims, "log_odds_ratio")
