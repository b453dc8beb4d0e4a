"""The area-pixel overlaps that a model can share totals among."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.constructors.overlaps import Overlaps
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.geometry.lattice import Lattice
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError
from spatialbayes.numerics import Array


class Pieces:
    """Overlaps whose pixel has every covariate, sorted by area.

    A piece's ``weight`` is its ground area in units of ``pixel_area``, by default the mean pixel's.
    """

    def __init__(
        self, data: xr.Dataset, covariates: Sequence[str], pixel_area: float | None = None
    ) -> None:
        overlaps = Overlaps.of(data)
        self.data, self.areas = data, Rows.over(data, AREAS)
        by_area = [name for name in covariates if columns.variable(data, name).dims == AREAS]
        by_pixel = [name for name in covariates if name not in by_area]
        cells = Rows(data, GRID, np.unique(overlaps.cell)).inside()
        self.cells = cells.complete(by_pixel, np.ones(len(cells), bool), "get no population")
        kept = np.isin(overlaps.cell, self.cells.index)
        self.index, self.area = overlaps.index[kept], overlaps.area[kept]
        self.pixel = np.searchsorted(self.cells.index, overlaps.cell[kept])
        self.starts = np.searchsorted(self.area, np.arange(len(self.areas) + 1))
        if (empty := np.flatnonzero(np.diff(self.starts) == 0)).size:
            raise DataError(
                f"{empty.size} areas have no pixel with every covariate: "
                f"{self.areas.names(empty)}. "
                "Fill the layers there, or leave the areas out with data.drop_sel(area=...)."
            )
        self.table = {name: self.cells.column(name)[self.pixel] for name in by_pixel}
        for name in by_area:
            values = self.areas.column(name)
            if (gaps := np.flatnonzero(columns.is_missing(values))).size:
                raise DataError(
                    f"{name!r} is missing in areas {self.areas.names(gaps)}. Fill it in, or leave "
                    "them out with data.drop_sel(area=...)."
                )
            self.table[name] = values[self.area]
        fraction = overlaps.fraction[kept]
        ground = np.multiply(*Cells.of(data).steps()).ravel()[self.cells.index]
        self.pixel_area = pixel_area or float(ground.mean())
        self.weight = fraction * ground[self.pixel] / self.pixel_area
        self.coverage = np.bincount(self.area, fraction) / overlaps.whole

    def __len__(self) -> int:
        return len(self.area)

    def names(self, pieces: Array) -> str:
        return self.cells.names(self.pixel[pieces])

    def by_pixel(self, values: Array) -> Array:
        return np.bincount(self.pixel, values, len(self.cells))


def overwritten(fitted: xr.Dataset, new: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """The fitted overlay with the values that ``new``, on the same cells and areas, holds."""
    changed = {}
    for name in names:
        dims = AREAS if columns.variable(fitted, name).dims == AREAS else GRID
        if dims == AREAS and columns.match(name, new.variables) is None:
            continue  # a grid alone leaves the areas as they were
        old, rows = Rows.over(fitted, dims), Rows.over(new, dims)
        values, given = old.column(name), rows.column(name)
        if values.dtype != given.dtype:
            raise DataError(f"{name!r} must hold the same type, text or numbers, as in the fit.")
        node = rows.nodes(Lattice(fitted, dims, old.index))
        if dims == AREAS and (node < 0).any():
            raise DataError(
                f"The areas {rows.names(np.flatnonzero(node < 0))} were not in the fit. Use its "
                "ids, or pass the grid alone to keep the fitted totals."
            )
        usable = (node >= 0) & ~columns.is_missing(given)
        values[node[usable]] = given[usable]
        if name not in fitted.dims:
            changed[name] = (dims, values.reshape(old.shape))
    return fitted.assign(changed)
