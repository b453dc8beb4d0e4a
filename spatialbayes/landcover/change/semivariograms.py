"""Indicator semivariograms of classes, or of changes between them."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import rasters
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, choose, whole_number
from spatialbayes.landcover.change import indicators, maps
from spatialbayes.models.transitions import soft_maps
from spatialbayes.numerics import Array

AXES = ("north_south", "east_west")
CURVES = ("indicator", "other", "direction", "lag")


class Lags:
    """Separations of 1 to ``count`` cells in each direction."""

    def __init__(self, count: int, directions: Sequence[str]) -> None:
        self.count = whole_number("lags", count)
        listed = [directions] if isinstance(directions, str) else list(directions)
        if not listed:
            raise DataError(f"directions is empty. Give at least one, as in {AXES}.")
        known = [choose("direction", name, indicators.DIRECTIONS) for name in listed]
        self.directions = tuple(dict.fromkeys(known))
        self.offsets = indicators.offsets(self.directions, self.count)

    def curves(self, values: Array) -> Array:
        """From (offset, indicator, other) to the dimensions `CURVES`."""
        return np.moveaxis(values, 0, -1).reshape(*values.shape[1:], len(self.directions), -1)

    def fit(self, semivariances: Array, pairs: Array) -> tuple[list[indicators.Models], Array]:
        """The models of each direction, and their values in the layout of the semivariances."""
        curves, pairs = self.curves(semivariances), pairs.reshape(-1, self.count)
        models = [indicators.fit(curves[:, :, d], row) for d, row in enumerate(pairs)]
        fitted = np.concatenate([m.at(np.arange(1.0, self.count + 1)) for m in models], axis=-1)
        return models, np.moveaxis(fitted, -1, 0)

    def table(self, grid: Cells, names: Sequence[str]) -> xr.Dataset:
        """Coordinates for curves. Where cells vary in size, distances are of the mean cell."""
        distance = np.hypot(*(self.offsets * [step.mean() for step in grid.steps()]).T)
        unit = {"units": "m" if grid.crs else "map units"}
        coords = {
            "indicator": list(names),
            "other": list(names),
            "direction": list(self.directions),
            "lag": np.arange(1, self.count + 1),
            "distance": (CURVES[2:], distance.reshape(-1, self.count), unit),
        }
        return xr.Dataset(coords=coords)


def variograms(
    before: Raster,
    after: Raster | None = None,
    *,
    lags: int = 8,
    directions: Sequence[str] = AXES,
    classes: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Direct and cross semivariograms of each change between two maps, with fitted models.

    Every pair of cells that both have data in both maps is counted.

    Parameters
    ----------
    before, after
        Maps of class codes, or DataArrays of probabilities with a labelled ``class`` dimension.
        ``after`` is aligned to ``before``. Without it, the indicators are the classes of one map.
    lags
        The greatest separation, in cells.
    directions
        Of ``"north_south"``, ``"east_west"``, ``"northwest_southeast"``, ``"northeast_southwest"``.
    classes
        ``{name: code}`` for every class. By default the codes are the names.

    Returns
    -------
    xarray.Dataset
        ``semivariance`` and ``fitted`` by ``indicator``, ``other``, ``direction`` and ``lag``;
        direct curves are those where the first two are equal. Each lag has ``pairs`` and a
        ``distance``; each curve a ``model``, ``nugget``, ``sill`` (with the nugget) and ``range``;
        each indicator its ``share`` of the cells. Changes that never occur are left out.

    Examples
    --------
    >>> found = sb.landcover.variograms("1985.tif", "1991.tif", classes={"forest": 1, "built": 2})
    >>> found.sel(indicator="forest to built", other="forest to built")["range"]
    >>> sb.plot.indicator_variograms(found)
    """
    separations = Lags(lags, directions)
    sources = [maps.opened(source) for source in (before, after) if source is not None]
    first = sources[0].isel({"class": 0}) if soft_maps.is_soft(sources[0]) else sources[0]
    grid, legend = Cells.of(rasters.raster(first)), soft_maps.legend(sources, classes)
    named = zip(sources, ("before", "after"), strict=False)
    arrays = [maps.read(source, grid, legend, name) for source, name in named]
    count, kinds = len(legend.codes), None
    if all(array.ndim == 2 for array in arrays):
        labels = arrays[0]
        if after is not None:
            kinds = _occurring(labels, arrays[1], count)
            labels, count = indicators.changes(labels, arrays[1], kinds, count), len(kinds)
        sums, pairs = indicators.hard(labels, count, separations.offsets)
        shares = indicators.shares_of(labels, count)
    else:
        values, *later = (soft_maps.softened(array, count) for array in arrays)
        if later:
            kinds = _occurring(values, later[0], count)
            values = values[..., kinds[:, 0]] * later[0][..., kinds[:, 1]]
        sums, pairs = indicators.soft(values, separations.offsets)
        shares = np.nanmean(values, axis=(0, 1))
    if not pairs.any():
        raise DataError(f"No two cells with data are within {lags} lags. Check the maps' nodata.")

    semivariances = indicators.semivariances(sums, pairs)
    models, fitted = separations.fit(semivariances, pairs)
    names = legend.names if kinds is None else maps.change_names(legend, kinds)
    result = separations.table(grid, names)
    distance = result["distance"]

    def each(field: str) -> Array:
        return np.stack([getattr(model, field) for model in models], axis=-1)

    return result.assign(
        semivariance=(CURVES, separations.curves(semivariances)),
        fitted=(CURVES, separations.curves(fitted)),
        pairs=(CURVES[2:], pairs.reshape(distance.shape)),
        model=(CURVES[:3], np.array(indicators.MODELS)[each("model")]),
        nugget=(CURVES[:3], each("nugget")),
        sill=(CURVES[:3], each("sill")),
        range=(CURVES[:3], each("range") * distance.values[:, 0], distance.attrs),
        share=("indicator", shares),
    )


def _occurring(before: Array, after: Array, count: int) -> Array:
    """Rows of (earlier, later) for the changes that some cell makes, or may make."""
    if before.ndim == 2:
        both = (before >= 0) & (after >= 0)
        table = np.zeros((count, count))
        table[before[both], after[both]] = 1
    else:
        both = ~np.isnan(before[..., 0] + after[..., 0])
        table = before[both].T @ after[both]
    np.fill_diagonal(table, 0)
    if not table.any():
        raise DataError(
            "No cell with data in both maps changes class. Check that they are of different "
            "dates, or leave out `after` to describe one map."
        )
    return np.argwhere(table)
