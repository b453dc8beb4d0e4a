"""A cell-by-cell function of a dask-backed grid, as dask arrays."""

import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatialbayes.data.geometry import lattice
from spatialbayes.data.rows import GRID
from spatialbayes.errors import DataError
from spatialbayes.inference.parallel import locks
from spatialbayes.inference.parallel.payloads import Payload
from spatialbayes.numerics import Array

type Function = Callable[[xr.Dataset], xr.Dataset]

MOST_VALUES = 2**19  # of one output in one task; larger chunks are cut


def is_lazy(data: xr.Dataset) -> bool:
    """Whether the data are a grid with a dask-backed layer."""
    layers = [layer for layer in data.variables.values() if set(GRID) <= set(layer.dims)]
    return any(layer.chunks is not None and layer.size for layer in layers)


def mapped(function: Function, grid: xr.Dataset) -> xr.Dataset:
    """``function(grid)``, without reading a cell.

    One blank cell is tried at once. That gives the result's form, and raises whatever is wrong
    with the grid's names, dimensions or CRS.
    """
    import dask
    import dask.array as da

    gridded = {name: v for name, v in grid.variables.items() if set(GRID) & set(v.dims)}
    rest = grid.drop_vars(list(gridded)).compute().copy(deep=True)
    grid = grid.assign_coords({name: rest[name].variable for name in rest.coords})
    forms = {name: (v.dims, dict(v.attrs), name in grid.coords) for name, v in gridded.items()}
    tiled = _TileFunction(function, rest, forms, [])
    form, tiled.given = locks.run_task(function, tiled.tile(*map(_blank, gridded.values())))
    locks.reissue(tiled.given)
    first = next(iter(form.data_vars.values()))
    if first.dims[-2:] != GRID:
        raise DataError(
            f"The prediction lies along {first.dims}, not on the dask-backed grid. Pass "
            "new.compute(), or drop what is not on the grid."
        )
    sizes = {dim: first.sizes[dim] for dim in first.dims[:-2]}
    chunks = _chunks(grid, MOST_VALUES // int(np.prod(list(sizes.values()))))
    arguments: list[Any] = []
    for k, variable in enumerate(gridded.values()):
        own = variable.to_base_variable()
        own = own if own.chunks else own.copy(deep=True)  # later edits must not reach the result
        arguments.append(own.chunk({dim: chunks.get(dim, -1) for dim in own.dims}).data)
        arguments.append([dim if dim in GRID else f"{k} {dim}" for dim in own.dims])
    # One key in the graph, so that a worker receives the fit once and not with every task.
    payload = Payload(tiled)
    common = dask.delayed(payload, name=f"fit-{payload.token}", traverse=False)
    leading = {f"axis {k}": size for k, size in enumerate([len(form), *sizes.values()])}
    stacked = da.blockwise(
        _task,
        [*leading, *GRID],
        common,
        None,
        *arguments,
        name=f"predict-{payload.token}",
        new_axes=leading,
        concatenate=True,
        align_arrays=False,
        meta=np.empty((0,) * (len(leading) + 2)),
    )
    layers = {name: (first.dims, stacked[k], form[name].attrs) for k, name in enumerate(form)}
    layout = lattice.layout_of(grid, tuple(map(str, first.dims)))
    return xr.Dataset(layers, layout.coords, form.attrs)


@dataclass
class _TileFunction:
    function: Function
    rest: xr.Dataset  # what lies along neither axis
    forms: dict[Hashable, tuple[tuple[Hashable, ...], dict[str, Any], bool]]  # of the others
    given: list[locks.Caught]  # warnings that hold for the whole grid

    def tile(self, *arrays: Array) -> xr.Dataset:
        layers: dict[Hashable, Any] = {}
        coords: dict[Hashable, Any] = {}
        for (name, (dims, attrs, is_coord)), values in zip(self.forms.items(), arrays, strict=True):
            (coords if is_coord else layers)[name] = dims, values, attrs
        return self.rest.assign_coords(coords).assign(layers)


def _blank(variable: xr.Variable) -> Array:
    """The variable at the first cell, with nodata for a layer."""
    corner = variable.isel({dim: slice(1) for dim in GRID if dim in variable.dims})
    if not set(GRID) <= set(variable.dims):
        return corner.values
    if variable.dtype.kind in "mM":
        return np.full(corner.shape, "NaT", variable.dtype)
    return np.full(corner.shape, np.nan, float if variable.dtype.kind in "biuf" else object)


def _chunks(grid: xr.Dataset, most: int) -> dict[Hashable, tuple[int, ...]]:
    """Those of the first lazy layer, cut down to about this many cells."""
    layers = (v for v in grid.variables.values() if set(GRID) <= set(v.dims) and v.chunks)
    sizes = next(layers).chunksizes

    def cut(lengths: tuple[int, ...], longest: int) -> tuple[int, ...]:
        longest = max(longest, 1)
        return tuple(min(longest, n - start) for n in lengths for start in range(0, n, longest))

    across = cut(sizes["x"], max(most // max(sizes["y"]), 1024))
    return {"y": cut(sizes["y"], most // max(across)), "x": across}


def _task(payload: Payload[_TileFunction], *arrays: Array) -> Array:
    result, warned = locks.run_task(lambda: (tiled := payload.open()).function(tiled.tile(*arrays)))
    _report([caught for caught in warned if caught not in payload.open().given])
    return np.stack([layer.values for layer in result.data_vars.values()])


def _report(warned: list[locks.Caught], prefix: str = "In one chunk: ") -> None:
    """A cluster's worker would keep the warnings in its log, so they are sent to the client."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # this is no worker
            distributed.get_worker()
            for message, category in warned:
                distributed.warn(prefix + message, category)
            return
    locks.reissue(warned, prefix)
