"""From the numbers that a raster stores to what they mean: scales, mask bands and alpha.

rioxarray's defaults leave the scale in ``attrs`` and the mask in the file, which ``encoding``
names. Files are opened in that same way, so a path and its object cannot be read differently.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from spatialbayes.data import columns
from spatialbayes.errors import DataError, warn
from spatialbayes.numerics import Array

_SCALES = {"scale_factor": "scales", "add_offset": "offsets"}  # for all bands, and by band
_PACKING = (*_SCALES, *_SCALES.values(), "_Unsigned")
_EARLIER = "spatialbayes_first_reading"


def keep_first_reading(data: xr.Dataset) -> xr.Dataset:
    """Mark the data of a fit that took scales, grads and the seam of longitude at face value."""
    for name, layer in data.data_vars.items():
        if is_packed(layer):
            warn(
                f"This fit used the numbers stored in {name!r} without their scale_factor and "
                "add_offset, and still does. Give it new data packed alike, or fit again."
            )
    return data.assign_attrs({_EARLIER: 1})


def first_reading(data: xr.Dataset | xr.DataArray) -> bool:
    return _EARLIER in data.attrs


def as_fitted(new: Any, fitted: xr.Dataset) -> Any:
    """New data, marked to stay packed if the fit's own did."""
    packed = first_reading(fitted) and any(map(is_packed, fitted.data_vars.values()))
    return new.assign_attrs({_EARLIER: 1}) if packed and isinstance(new, xr.Dataset) else new


def is_packed(layer: xr.DataArray) -> bool:
    attrs = layer.attrs
    return layer.dtype.kind in "iuf" and bool(
        np.any(np.ravel(attrs.get("scales", attrs.get("scale_factor", 1))) != 1)
        or np.any(np.ravel(attrs.get("offsets", attrs.get("add_offset", 0))) != 0)
        or (layer.dtype.kind == "i" and attrs.get("_Unsigned") == "true")
    )


def by_band(layer: xr.DataArray, values: Any) -> Any:
    """Of values for each band of the file, those of the bands that are left; None if unknown."""
    numbers = np.ravel(layer["band"].values) if "band" in layer.coords else np.zeros(1)
    if numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(values):
        return [values[number - 1] for number in numbers]
    return list(values) if len(values) == layer.sizes.get("band") else None


def scaling(layer: xr.DataArray, name: str) -> list[tuple[float, float]]:
    """The scale and offset that each band still needs."""
    count = layer.sizes.get("band", 1)
    if not is_packed(layer):
        return [(1, 0)] * count
    written = layer.encoding.get("rasterio_dtype", layer.encoding.get("dtype", "int"))
    # Arithmetic keeps attrs, so fractions where integers were stored may be scaled already.
    if layer.dtype.kind == "f" and "int" in str(written) and (layer % 1 > 0).any():
        warn(
            f"{name!r} has a scale_factor or add_offset but holds fractions, so it is taken as "
            "already scaled. If it is, delete those attrs; if not, open it with "
            "mask_and_scale=True."
        )
        return [(1, 0)] * count
    found = []
    for (common, each), neutral in zip(_SCALES.items(), (1, 0), strict=True):
        own = [layer.attrs.get(common, neutral)] * count
        own = by_band(layer, layer.attrs[each]) if each in layer.attrs else own
        try:
            found.append(np.array(own, float).reshape(count))
            usable = own is not None and np.isfinite(found[-1]).all()
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise DataError(
                f"The {common} of {name!r} is not one known number for each band. Keep the band "
                f"coordinate, or set attrs[{common!r}] and delete attrs[{each!r}]."
            )
    return list(zip(*found, strict=True))


def unpacked(layer: xr.DataArray, pairs: list[tuple[float, float]]) -> xr.DataArray:
    """With nodata masked and the scales applied. A lazy layer stays lazy."""
    wraps = layer.dtype.kind == "i" and layer.attrs.get("_Unsigned") == "true"
    values = columns.mask_declared(layer)
    attrs = {key: value for key, value in values.attrs.items() if key not in _PACKING}
    values = values.astype(float)
    if wraps:
        values = values % 256.0**layer.dtype.itemsize
    if set(pairs) != {(1, 0)}:
        scale, offset = (
            xr.Variable("band", list(own)) if "band" in layer.dims else own[0]
            for own in zip(*pairs, strict=True)
        )
        values = values * scale + offset
    values.attrs, values.encoding = attrs, {}
    return values


def decoded[T: (xr.Dataset, xr.DataArray)](data: T) -> T:
    """With every packed or masked layer in its real values. Others are not touched."""
    if first_reading(data):
        return data
    if isinstance(data, xr.Dataset):
        layers = {name: data[name] for name in data.data_vars}
        changed = {n: new for n, old in layers.items() if (new := decoded(old)) is not old}
        return data.assign({n: new.variable for n, new in changed.items()}) if changed else data
    mask = Mask.of(data)
    if mask is None and not is_packed(data):
        return data
    result = unpacked(data, scaling(data, str(data.name or "the layer")))
    if mask is None:
        return result
    rows, across = xr.DataArray(mask.rows, dims="y"), xr.DataArray(mask.across, dims="x")
    if data.chunks:
        rows, across = rows.chunk(y=data.chunksizes["y"]), across.chunk(x=data.chunksizes["x"])
    hidden = xr.apply_ufunc(mask.read, rows, across, dask="parallelized", output_dtypes=[bool])
    return result.where(~hidden)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                yield file
    except rasterio.errors.RasterioIOError as error:
        raise DataError(
            f"{path.name} is damaged, or is not a raster that GDAL reads. Use a whole GeoTIFF."
        ) from error


def source_of(layer: xr.DataArray) -> Path | None:
    """The local file that a layer was opened from, if it is still there."""
    source = layer.encoding.get("source")
    with suppress(OSError):
        if isinstance(source, str) and Path(source).is_file():
            return Path(source)
    return None


def alpha_band(file: Any) -> int | None:
    """GDAL calls the fourth of four byte bands alpha by default, even if it is infrared."""
    if file.count < 2 or file.colorinterp[-1] != ColorInterp.alpha:
        return None
    sample = file.read(file.count, out_shape=(min(file.height, 64), min(file.width, 64)))
    if 0 < sample.max() < 255:  # nothing is opaque, as in a map of 0 and 1
        return None
    return int(file.count) if np.isin(sample, (0, 255, 65535)).mean() > 0.75 else None


@dataclass(frozen=True)
class Mask:
    """A file's mask or alpha band, and the file's row and column for each of a layer's."""

    path: Path
    alpha: int | None
    rows: Array
    across: Array

    @classmethod
    def of(cls, layer: xr.DataArray) -> "Mask | None":
        path = source_of(layer) if "rasterio_dtype" in layer.encoding else None
        if path is None or not {"y", "x"} <= set(layer.indexes) or not layer.size:
            return None
        with opened(path) as file:
            alpha, place, index = alpha_band(file), file.transform, []
            if not (alpha or [MaskFlags.per_dataset] in file.mask_flag_enums[:1]):
                return None
            if place.b or place.d:
                return None
            axes = ("y", place.f, place.e, file.height), ("x", place.c, place.a, file.width)
        for axis, start, step, count in axes:
            at = (layer[axis].values - start) / step - 0.5
            index.append(np.round(at).astype(int))
            if np.abs(at - index[-1].clip(0, count - 1)).max() > 0.01:
                warn(
                    f"{path.name} has a mask, which no longer fits the layer's cells and was not "
                    "applied. Open the file with masked=True."
                )
                return None
        return cls(path, alpha, *index)

    def read(self, rows: Array, across: Array) -> Array:
        """Which cells are hidden, at these rows and columns of the file."""
        rows, across = rows.ravel(), across.ravel()
        window = Window(across.min(), rows.min(), np.ptp(across) + 1, np.ptp(rows) + 1)
        with opened(self.path) as file:
            reader = file.read if self.alpha else file.read_masks
            shown = reader(self.alpha or 1, window=window)
        return np.asarray(shown[np.ix_(rows - rows.min(), across - across.min())] == 0)


def netcdf_engine(path: Path) -> str | None:
    """The xarray engine for a file that starts as netCDF does."""
    with suppress(OSError), path.open("rb") as file:
        return {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}.get(file.read(4))
    return None


def is_netcdf_through_gdal(layer: xr.DataArray) -> bool:
    if "rasterio_dtype" not in layer.encoding:
        return False
    if (path := source_of(layer)) is not None:
        return netcdf_engine(path) is not None
    return str(layer.encoding.get("source")).lower().startswith("netcdf:")  # one of its variables


def open_netcdf(path: Path) -> xr.Dataset:
    """Times stay numbers, since the calendars of climate models would need cftime."""
    engine = netcdf_engine(path)
    options: dict[str, Any] = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # about two nodata values
            return xr.open_dataset(
                path, engine=engine, decode_times=False, decode_timedelta=False, **options
            )
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise DataError(f"{path.name} is cut short or damaged. Copy it again.") from error
