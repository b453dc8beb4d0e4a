"""GeoTIFF and Zarr output, which lazy arrays reach one chunk at a time.

Only the calling process writes. So workers need no shared disk, and one that dies spoils nothing.
"""

import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.windows import Window

from spatialbayes.data.geometry.cells import Cells
from spatialbayes.errors import DataError
from spatialbayes.files import Target
from spatialbayes.numerics import Array

type Region = tuple[slice, ...]
type Writer = Callable[[int, Region, Array], None]  # which array, where in it, and the values

_TILE = 256
_GDAL_CACHE = 64_000_000  # bytes; the default is 5% of the machine's memory
_ZARR_MARKS = ("zarr.json", ".zgroup")


def write_geotiff(layers: Mapping[str, xr.DataArray], grid: Cells, path: Path) -> None:
    """One named band for each ``(y, x)`` layer, top row first."""
    lazy = any(layer.chunks for layer in layers.values())
    profile = {"height": grid.y.span, "width": grid.x.span, "count": len(layers)}
    place = {"crs": grid.crs, "transform": grid.transform}
    form = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "bigtiff": "if_safer"}
    if lazy:  # each compressed tile is then written once, and quickly
        form |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE}
        form |= {"interleave": "band", "zlevel": 1}
    with (
        rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE),
        rasterio.open(path, "w", "GTiff", **profile, **place, **form) as file,
    ):
        file.descriptions = tuple(layers)
        file.units = tuple(str(layer.attrs.get("units", "")) for layer in layers.values())
        if lazy:
            _stream(
                [_north_up(layer, grid) for layer in layers.values()],
                lambda k, at, values: file.write(values, k + 1, window=Window.from_slices(*at)),
            )
        else:
            for band, layer in enumerate(layers.values(), 1):
                file.write(grid.north_up(layer.values), band)


def _north_up(layer: xr.DataArray, grid: Cells) -> Any:
    """Like `Cells.north_up`, but a dask array whose chunks hold whole tiles."""
    places = {dim: index.ravel() for dim, index in zip("yx", grid.window, strict=True)}
    placed = xr.DataArray(layer.variable.astype(float), places).chunk()
    for dim, index in places.items():
        if np.all(np.diff(index) < 0):
            placed = placed.isel({dim: slice(None, None, -1)})
    placed = placed.reindex(y=np.arange(grid.y.span), x=np.arange(grid.x.span), copy=False)
    return placed.data.rechunk(2 * _TILE)


def write_zarr(result: xr.Dataset, target: Target) -> None:
    try:
        import zarr
    except ImportError as error:
        raise DataError(
            "Writing .zarr needs the zarr package. Run pip install 'spatialbayes[dask]', or "
            "export to .tif or .csv."
        ) from error
    if slashed := [name for name in result.variables if "/" in str(name)]:
        raise DataError(f"Zarr cannot hold the name {slashed[0]!r}. Rename it without a slash.")
    result, lazy = result.drop_encoding(), {}
    for name, variable in list(result.variables.items()):
        if variable.chunks and variable.ndim and variable.dtype.kind in "biuf":
            variable.data = lazy[str(name)] = variable.data.rechunk(variable.data.chunksize)
        else:
            variable.load()
    with _replacing_store(target) as scratch:
        with warnings.catch_warnings():
            # Labels are text and xarray expects gathered metadata, though Zarr 3 lacks both.
            warnings.filterwarnings("ignore", "(?s).*(Zarr V3|Zarr format 3) specification")
            result.to_zarr(scratch, mode="w-", compute=not lazy)  # type: ignore[call-overload]
        if lazy:
            arrays = [zarr.open_array(scratch / name, mode="r+") for name in lazy]
            _stream(list(lazy.values()), lambda k, at, values: arrays[k].__setitem__(at, values))


@contextmanager
def _replacing_store(target: Target) -> Iterator[Path]:
    """`files.replacing` for a folder. It replaces nothing but another Zarr store."""
    path = Path(target).expanduser().resolve()
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {str(target)!r}. Name a store in a folder that exists.")
    if path.exists() and not any((path / mark).is_file() for mark in _ZARR_MARKS):
        raise DataError(f"{str(target)!r} exists and is not a Zarr store. Choose another name.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
        scratch, old = Path(folder) / "new", Path(folder) / "old"
        yield scratch
        try:
            if path.exists():
                path.rename(old)
            scratch.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)


def _stream(arrays: Sequence[Any], write: Writer) -> None:
    """Compute dask arrays together, on the active cluster or else in this process."""
    import dask.array as da
    from dask.base import get_scheduler
    from dask.local import get_sync

    scheduler = get_scheduler(collections=arrays)
    client = getattr(scheduler, "__self__", None)
    if hasattr(client, "futures_of"):
        return _stream_from(client, arrays, write)
    lock, is_open = threading.Lock(), True

    class Sink:
        def __init__(self, k: int) -> None:
            self.k = k

        def __setitem__(self, at: Region, values: Array) -> None:
            with lock:
                if is_open:
                    write(self.k, at, values)

    try:
        sinks: Any = [Sink(k) for k in range(len(arrays))]
        # Other processes would write to copies of the sinks.
        local = "synchronous" if scheduler is get_sync else "threads"
        da.store(list(arrays), sinks, lock=False, scheduler=local)
    finally:
        with lock:  # after a failure, other threads are still at work
            is_open = False
    return None


def _stream_from(client: Any, arrays: Sequence[Any], write: Writer) -> None:
    from dask.array.core import slices_from_chunks
    from distributed import as_completed, futures_of

    # Equal arrays share their futures, so one chunk may belong in several places.
    places: dict[Any, list[tuple[int, Region]]] = {}
    futures: dict[Any, Any] = {}
    started = client.persist(list(arrays))
    for k in range(len(started)):
        futures |= {future.key: future for future in futures_of(started[k])}
        regions = slices_from_chunks(started[k].chunks)
        for index, at in zip(np.ndindex(started[k].numblocks), regions, strict=True):
            places.setdefault((started[k].name, *index), []).append((k, at))
    del started  # each chunk is to be freed once it is written
    try:
        for future in as_completed(futures.values(), loop=client.loop):
            values = future.result()
            for k, at in places[future.key]:
                write(k, at, values)
            futures.pop(future.key).release()
    finally:
        for future in futures.values():
            future.release()
