"""Time, and any other dimension that totals are kept apart along."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import columns, space
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, examples
from spatialbayes.numerics import Array


def _name_in(data: xr.Dataset, times: pd.Index) -> str | None:
    return columns.match(str(times.name), data.variables) or space.axis(data, "T")


def at_every(times: pd.Index | None, data: xr.Dataset) -> xr.Dataset:
    """Data that have no time serve each fitted one."""
    if times is None or _name_in(data, times):
        return data
    return data.assign_coords({times.name: times.to_numpy()})


def require_distinct(times: pd.Index | None, new: xr.Dataset) -> None:
    name = None if times is None else _name_in(new, times)
    if name in new.dims and not (index := new.get_index(name)).is_unique:
        repeated = examples(index[index.duplicated()].unique().astype(str))
        raise DataError(
            f"The dimension {name!r} repeats {repeated}, so the map would count several times in "
            "those totals. List each time once, for example with np.unique."
        )


@dataclass(frozen=True)
class Slices:
    """``index`` is the flat position in ``coords`` of every row of a layout, or -1."""

    coords: dict[str, Array]
    index: Array

    @classmethod
    def of(cls, rows: Rows, times: pd.Index | None) -> "Slices":
        data, every = rows.data, Rows.over(rows.data, rows.dims)
        time = None if times is None else _name_in(data, times)
        if time is not None and not set(data[time].dims) <= {*rows.dims, *rows.place_dims}:
            time = None  # the target is the same at every time
        coords, index = {}, np.zeros(len(every), np.int32)
        for axis, dim in enumerate(rows.dims[: -len(rows.place_dims)]):
            if time is None or data[time].dims != (dim,):
                coords[dim] = data[dim].values
                index = index * len(coords[dim]) + np.unravel_index(every.index, every.shape)[axis]
        if time is not None and times is not None:
            dated = data[time].dtype.kind == "M"
            step, values = pd.factorize(every.raw(time) if dated else every.column(time), sort=True)
            whole = times.dtype.kind in "iu" and not np.any(values % 1)
            coords[str(times.name)] = values.astype(int) if whole else values
            index = np.where(step < 0, -1, index * len(values) + step)
        if taken := {"region", "draw", "geometry", "coverage"} & set(coords):
            raise DataError(f"The result needs the name {min(taken)!r}. Rename that dimension.")
        return cls(coords, index)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.coords.values())

    def __len__(self) -> int:
        return int(np.prod(self.shape))
