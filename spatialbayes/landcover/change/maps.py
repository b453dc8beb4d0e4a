"""Users' class maps as arrays on the north-up lattice, and back.

A hard map becomes int8 positions in the legend, with -1 for nodata. A soft one becomes
probabilities along a last axis, with NaN for nodata.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.data.derive.classes import Classes
from spatialbayes.data.geometry import cells
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read import rasters
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array

_ROUNDING = 0.03  # probabilities stored as whole percentages need not sum to exactly 1


def is_soft(source: Any) -> bool:
    return isinstance(source, xr.DataArray) and "class" in source.dims


def opened(source: Raster) -> xr.DataArray:
    return source if isinstance(source, xr.DataArray) else rasters.raster(source)


def legend(sources: Sequence[xr.DataArray], named: Mapping[str, int] | None) -> Classes:
    """The classes of hard maps, soft maps or both."""
    layers = [source for source in sources if not is_soft(source)]
    labels = [label for source in sources if is_soft(source) for label in _labels(source)]
    if named is not None or not labels:
        return Classes.of(layers, named)
    if not any(isinstance(label, str) for label in labels):
        return Classes.of([*layers, xr.DataArray([labels], dims=("y", "x"), name="class")])
    if layers:
        raise DataError(
            "The soft map names its classes but the other map has codes. Match them with "
            "classes={'forest': 1, ...}."
        )
    return Classes.of([], {str(name): k for k, name in enumerate(dict.fromkeys(labels))})


def _labels(source: xr.DataArray) -> list[Any]:
    if "class" not in source.coords:
        raise DataError(
            "The soft map does not say which class is which. Label them with "
            ".assign_coords({'class': [...]}), by code or by name."
        )
    return list(source["class"].values.tolist())


def north_up(grid: Cells, values: Array, fill: float = -1) -> Array:
    full = np.full((grid.y.span, grid.x.span, *values.shape[2:]), fill, values.dtype)
    full[grid.window] = values
    return full


def aligned(source: Raster, grid: Cells, name: str, kind: str = "class") -> Array:
    return rasters.align(rasters.read(source, name), grid, name, kind)


def read(source: xr.DataArray, grid: Cells, classes: Classes, name: str) -> Array:
    """A hard or soft map on the grid's lattice."""
    if not is_soft(source):
        layer = xr.DataArray(aligned(source, grid, name), dims=("y", "x"), name=name)
        return north_up(grid, classes.positions(layer))
    positions = [classes.position(label) for label in _labels(source)]
    if len(set(positions)) < len(positions):
        raise DataError(f"{name!r} repeats a class in {examples(_labels(source))}. Keep one each.")
    values = np.zeros((*grid.shape, len(classes.codes)))
    for band, position in enumerate(positions):
        values[..., position] = aligned(source.isel({"class": band}), grid, name, "continuous")
    total = values.sum(axis=-1)
    if (wrong := (np.abs(total - 1) > _ROUNDING) | (values < 0).any(axis=-1)).any():
        raise DataError(
            f"{name!r} is not a map of probabilities: {wrong.sum()} cells are negative or do not "
            f"sum to 1 over the classes, such as {values[wrong][0].round(3).tolist()}. Divide by "
            "the sum, and make nodata NaN."
        )
    return north_up(grid, values / total[..., None], np.nan)


def softened(values: Array, count: int) -> Array:
    if values.ndim == 3:
        return values
    return np.asarray(np.vstack([np.eye(count), np.full(count, np.nan)])[values])


def change_names(classes: Classes, kinds: Array) -> list[str]:
    return [f"{classes.names[earlier]} to {classes.names[later]}" for earlier, later in kinds]


def code_table(classes: Classes) -> Array:
    """Codes by position, then NaN for -1, in single precision if that holds them exactly."""
    small = max(map(abs, classes.codes)) <= 2**24
    return np.array([*classes.codes, np.nan], np.float32 if small else float)


def legend_attribute(classes: Classes) -> dict[str, str]:
    return {"classes": json.dumps(dict(zip(classes.names, classes.codes, strict=True)))}


class Stack:
    """Class maps along any leading dimensions, read one at a time to bound memory."""

    def __init__(self, source: Raster, named: Mapping[str, int] | None = None) -> None:
        source = opened(source)
        if is_soft(source) or not source.size:
            raise DataError("Expected one or more maps of class codes. Pass simulated maps.")
        self.axes = cells.axes_of(source.to_dataset(name="maps"))
        self.maps = cells.standardise(source)
        self.grid = Cells.of(self.maps)
        self.maps = self.maps.transpose(..., "y", "x")
        self.dims, self.shape = self.maps.dims[:-2], self.maps.shape[:-2]
        if named is None and str(source.attrs.get("classes")).startswith("{"):
            named = json.loads(source.attrs["classes"])
        if named is None:
            found = {c for i in np.ndindex(self.shape) for c in Classes.of([self.maps[i]]).codes}
            named = {str(code): code for code in found}
        self.classes = Classes.of([], named)

    def __getitem__(self, index: tuple[int, ...]) -> Array:
        return north_up(self.grid, self.classes.positions(self.maps[index]))
