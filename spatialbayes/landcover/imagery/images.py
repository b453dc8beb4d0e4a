"""Images of any size, read and written some rows at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import MaskFlags
from rasterio.windows import Window

from spatialbayes.data import columns, stored
from spatialbayes.data.geometry import cells, georeference, projections
from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.read.rasters import Raster
from spatialbayes.data.read.tables import existing
from spatialbayes.errors import DataError, choose, examples, whole_number
from spatialbayes.files import Target, replacing
from spatialbayes.numerics import Array

type Bands = Raster | Sequence[Raster] | Mapping[str, Raster] | xr.Dataset
type Background = float | Literal[False] | None

_CHUNK_VALUES = 4_000_000


@dataclass(frozen=True)
class _Part:
    """One file or array. ``read`` takes its own row numbers, and gives values and their gaps."""

    name: str
    layout: xr.Dataset
    axes: dict[str, str]
    labels: list[Any]
    read: Callable[[Array], tuple[Array, Array]]
    scaling: list[tuple[float, float]]  # the scale and offset of each band


def _equal(values: Array, codes: Sequence[Any]) -> Array:
    """Pixels with one of the codes in any band."""
    found = np.zeros(values.shape[1:], bool)
    for code in codes:
        if code is not None:
            with np.errstate(over="ignore"):  # a Python float is compared in the values' precision
                found |= (values == float(code)).any(axis=0)
    return found


def _file(path: Path) -> _Part:
    with stored.opened(path) as file:
        if not file.count:
            raise DataError(f"{path.name} holds several variables. Open it with xarray first.")
        georeference.require_north_up_file(file, path.name)
        place, alpha = file.transform, stored.alpha_band(file)
        count = file.count - bool(alpha)
        y = place.f + place.e * (np.arange(file.height) + 0.5)
        x = place.c + place.a * (np.arange(file.width) + 0.5)
        bare = xr.Dataset(coords={"y": y, "x": x})
        layout = projections.with_crs(bare, projections.parse_crs(file.crs))
        labels, scaling = list(file.descriptions), list(zip(file.scales, file.offsets, strict=True))

    def read(rows: Array) -> tuple[Array, Array]:
        window = Window(0, rows.min(), len(x), len(rows))
        with stored.opened(path) as file:  # closing empties GDAL's cache, which may take gigabytes
            values = file.read(window=window)
            gaps = np.zeros(values.shape[1:], bool)
            for band, nodata in zip(values, file.nodatavals, strict=True):
                gaps |= _equal(band[None], [nodata])
            if alpha:
                values, gaps = values[:count], gaps | (values[count] == 0)
            if file.mask_flag_enums[0] == [MaskFlags.per_dataset]:
                gaps |= file.read_masks(1, window=window) == 0
        order = slice(None, None, 1 if rows[0] <= rows[-1] else -1)
        return values[:, order], gaps[order]

    return _Part(path.name, layout, {"y": "y", "x": "x"}, labels[:count], read, scaling[:count])


def _array(array: xr.DataArray) -> _Part:
    name = str(array.name or "the array")
    axes = cells.axes_of(array.to_dataset(name="__values__"))
    if not axes or set(array.dims) - {"band"} != set(axes.values()):
        raise DataError(
            f"{name!r} has dimensions {dict(array.sizes)}, but an image has only band, y and x. "
            "Use .rename() or .isel()."
        )
    crs, mask = projections.crs_of(array), stored.Mask.of(array)
    georeference.require_north_up(array, list(axes.values()), crs is not None)
    if mask and "band" in array.indexes and array.sizes["band"] > 1:
        array = array.isel(band=array["band"].values != mask.alpha)
    # Only the axes are standardised, since that copies what it is given.
    bare = xr.Dataset(coords={dim: array[dim].variable for dim in axes.values()})
    layout = cells.standardise(projections.with_crs(bare, crs))
    declared = [v for key in columns._NODATA_KEYS for v in np.ravel(array.attrs.get(key, []))]
    labels = [None] * array.sizes.get("band", 1)
    if "band" in array.dims and "band" in array.coords:
        labels = array["band"].values.tolist()

    def read(rows: Array) -> tuple[Array, Array]:
        part = array.isel({axes["y"]: rows}).compute()
        part = part if "band" in part.dims else part.expand_dims("band")
        values = part.transpose("band", axes["y"], axes["x"]).values
        gaps = _equal(values, declared)
        return values, gaps | mask.read(mask.rows[rows], mask.across) if mask else gaps

    return _Part(name, layout, axes, labels, read, stored.scaling(array, name))


def _parts(source: Bands) -> tuple[list[_Part], list[Any]]:
    def part(item: Any) -> _Part:
        return _array(item) if isinstance(item, xr.DataArray) else _file(existing(item))

    if not isinstance(source, Mapping | list | tuple):
        whole = part(source)
        return [whole], whole.labels
    parts = [part(item) for item in (source.values() if isinstance(source, Mapping) else source)]
    if not parts:
        raise DataError("The image has no bands. Pass a file, or one file for each band.")
    if several := [one.name for one in parts if len(one.labels) > 1]:
        raise DataError(
            f"{examples(several)} has several bands. Pass one such image, or single-band ones."
        )
    return parts, list(source) if isinstance(source, Mapping) else [None] * len(parts)


class Image:
    """Bands on one grid. Blocks are ``(band, row, column)``, north up, with NaN for background."""

    def __init__(self, source: Bands, background: Background = None, rows: int | None = None):
        if background is True or not (background is None or isinstance(background, Real)):
            raise DataError(f"background must be a number, False or None, not {background!r}.")
        self._parts, labels = _parts(source)
        self._background = background
        self._grids = [Cells.of(part.layout) for part in self._parts]
        self.grid, self.axes = self._grids[0], self._parts[0].axes
        for part, grid in zip(self._parts, self._grids, strict=True):
            if grid.shape != (grid.y.span, grid.x.span):
                raise DataError(f"{part.name!r} skips rows or columns. Fill them with .reindex().")
            if not same_cells(self.grid, grid):
                raise DataError(
                    f"{part.name!r} is not on the grid of {self._parts[0].name!r}. Leave it out, "
                    "or align the bands with sb.data.grid and pass that."
                )
        distinct = None not in labels and len(set(labels)) == len(labels)
        self.bands = labels if distinct else list(range(1, len(labels) + 1))
        usual = max(1, _CHUNK_VALUES // (len(labels) * self.grid.shape[1]))
        self._rows = usual if rows is None else whole_number("chunk_rows", rows)

    @property
    def scaled(self) -> bool:
        """Whether a declared scale or offset is applied to the stored numbers."""
        return any(tuple(pair) != (1, 0) for part in self._parts for pair in part.scaling)

    def band(self, option: str, label: Any) -> int:
        return self.bands.index(choose(f"{option} band", label, self.bands))

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        empty = True
        for start in range(0, self.grid.shape[0], self._rows):
            rows = slice(start, min(start + self._rows, self.grid.shape[0]))
            block = self._read(rows)
            empty = empty and bool(np.isnan(block[0]).all())
            yield rows, block
        if empty:
            raise DataError(
                f"Every pixel of {self._parts[0].name!r} is background in some band. Check its "
                "nodata value, and leave out empty bands."
            )

    def at(self, pixels: Array) -> Array:
        """The spectra, one a row, at flat north-up indices."""
        row, column = np.divmod(pixels, self.grid.shape[1])
        values = np.empty((len(pixels), len(self.bands)))
        for chunk in np.unique(row // self._rows):
            own = row // self._rows == chunk
            rows = slice(int(row[own].min()), int(row[own].max()) + 1)
            values[own] = self._read(rows)[:, row[own] - rows.start, column[own]].T
        return values

    def _read(self, rows: slice) -> Array:
        block = np.empty((len(self.bands), rows.stop - rows.start, self.grid.shape[1]))
        missing, raw = np.zeros(block.shape[1:], bool), []
        for part, grid in zip(self._parts, self._grids, strict=True):
            values, gaps = part.read(np.argsort(-grid.y.position)[rows])
            if values.dtype.kind not in "biuf":
                raise DataError(f"{part.name!r} holds {values.dtype} values. Pass real numbers.")
            if (np.diff(grid.x.position) != 1).any():
                order = np.argsort(grid.x.position)
                values, gaps = values[..., order], gaps[:, order]
            missing |= gaps | np.isnan(values).any(axis=0)
            if self._background is not False:
                missing |= _equal(values, [self._background])
            raw.append(values)
        np.concatenate(raw, out=block)
        np.copyto(block, np.nan, where=missing)
        self._refuse_undeclared(block, rows)
        scaling = [pair for part in self._parts for pair in part.scaling]
        for band, (scale, offset) in zip(block, scaling, strict=True):
            if (scale, offset) != (1, 0):
                band[:] = band * scale + offset
        return block

    def _refuse_undeclared(self, block: Array, rows: slice) -> None:
        low, high = np.fmin.reduce(block, axis=None), np.fmax.reduce(block, axis=None)
        name = examples(part.name for part in self._parts)
        if np.isinf([low, high]).any():
            raise DataError(f"There are infinite values in {name}. Replace them with NaN.")
        if self._background is False:
            return
        suspects = [value for value in (low, high) if abs(value) > 9e36]
        suspects += [code for code in columns._SENTINELS if low <= code and (block == code).any()]
        if len(block) > 1 and self._background is None:
            if low <= 0 and (block == 0).all(axis=0).any():
                suspects.append(0)
            # Clouds saturate too, so the largest integer is suspect only in a corner.
            ends = [0] * (rows.start == 0) + [-1] * (rows.stop == self.grid.shape[0])
            corners = block[:, ends][..., [0, -1]]
            suspects += [top for top in (255, 65535) if (corners == top).all(axis=0).any()]
        if suspects:
            value = repr(float(suspects[0])).removesuffix(".0")
            raise DataError(
                f"Some pixels of {name} hold {value}, which looks like a background that was not "
                f"declared. Declare it as nodata or pass background={value} to ignore them, or "
                "pass background=False if they are real."
            )

    def apply(
        self, function: Callable[[Array], Array], names: Sequence[str], path: Target | None
    ) -> xr.DataArray:
        """``function`` of each block, as float32 along ``band``: in memory, or lazily on disk."""
        if path is not None:
            return self._stream(function, names, path)
        result = np.empty((len(names), *self.grid.shape), np.float32)
        order = np.argsort(-self.grid.y.position)
        for rows, block in self.blocks():
            result[:, order[rows]] = function(block)[..., self.grid.x.position]
        # The values are in the image's own order, and go under the user's names for the axes.
        first = self._parts[0]
        layers = first.layout.assign(layers=(("band", "y", "x"), result))
        return cells.like(layers, first.axes)["layers"]

    def _stream(
        self, function: Callable[[Array], Array], names: Sequence[str], path: Target
    ) -> xr.DataArray:
        choose("ending for an image:", Path(path).suffix.lower(), (".tif", ".tiff"))
        height, width = self.grid.shape
        shape = {"height": height, "width": width, "count": len(names), "dtype": "float32"}
        place = {"crs": self.grid.crs, "transform": self.grid.transform, "nodata": np.nan}
        with (
            replacing(path) as scratch,
            rasterio.Env(GDAL_CACHEMAX=64 << 20),
            rasterio.open(scratch, "w", "GTiff", **shape, **place, interleave="band") as file,
        ):
            file.descriptions = tuple(names)
            for rows, block in self.blocks():
                window = Window(0, rows.start, width, block.shape[1])
                file.write(function(block).astype(np.float32, copy=False), window=window)
        # Without a lock the file is opened for each read, so nothing stays in GDAL's cache.
        written = rioxarray.open_rasterio(Path(path).expanduser(), cache=False, lock=False)
        assert isinstance(written, xr.DataArray)
        written.attrs = {}
        return written.drop_vars("band")


def same_cells(first: Cells, second: Cells) -> bool:
    """Whether two grids have the same cells, in whatever order."""
    return (
        first.shape == second.shape
        and first.coincides(second)
        and abs(first.x.start - second.x.start) < first.x.step / 2
        and abs(first.y.start - second.y.start) < first.y.step / 2
    )
