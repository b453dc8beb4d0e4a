"""Finding a variable by name, and telling its missing values from its real ones."""

import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.errors import DataError, suggest, warn
from spatialbayes.numerics import Array

_SENTINELS = (-999.0, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0, -2147483648.0)
_NODATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def warn_if_respelt(categories: Iterable[str], name: str) -> None:
    """'Clay' beside 'clay' is seldom meant. Short codes, such as genotypes, may differ so."""
    seen: dict[str, str] = {}
    for category in categories:
        key = _folded(category).rstrip(".").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
        if len(key) > 2 and (first := seen.setdefault(key, category)) != category:
            warn(
                f"{name!r} holds both {first!r} and {category!r}, which count as different "
                "categories. If they are one, spell them alike."
            )
            return


def match(name: str, names: Iterable[Hashable]) -> str | None:
    """The exact name, or else the only one that differs in case or padding."""
    known = [known for known in names if isinstance(known, str)]
    if name in known:
        return name
    alike = [other for other in known if _folded(other) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def find(name: str, names: Iterable[Hashable]) -> str:
    """Like ``match``, but a name that is absent is an error."""
    known = list(names)
    found = match(name, known) if isinstance(name, str) else None
    if found is None:
        raise DataError(f"There is no column or layer {name!r}. {suggest(name, known)}")
    return found


def _composed(value: Any) -> str:
    return unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip()


def labels(values: Any) -> Array:
    """Identifiers as text, so that 7, 7.0 and '7' name the same thing."""
    return np.array(
        [str(int(v)) if isinstance(v, float) and v.is_integer() else _composed(v) for v in values],
        dtype=object,
    )


def is_missing(values: Array) -> Array:
    """NaN, NaT and None; and empty text, which is how netCDF keeps missing text."""
    missing = np.asarray(pd.isna(values))
    if values.dtype.kind in "OUT":
        missing[~missing] = values[~missing] == ""
    return missing


def plain(column: pd.Series) -> Array:
    """A table's column in a dtype that netCDF can store."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).map(str, na_action="ignore")
    elif column.dtype == object:
        column = column.convert_dtypes()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.tolist()
        return np.asarray(numbers)
    if column.dtype.kind == "M":
        return np.asarray(column)
    texts = ["" if pd.isna(value) else str(value) for value in column.astype(object)]
    return np.array(texts, object)


def mask_declared(layer: xr.DataArray) -> xr.DataArray:
    """Turn declared nodata into NaN. A lazy layer stays lazy."""
    if layer.dtype.kind not in "iuf":
        return layer
    attrs = dict(layer.attrs)
    declared = [v for key in _NODATA_KEYS for v in np.ravel(attrs.pop(key, [])) if v is not None]
    if declared:
        # A float32 layer's nodata is often declared in double precision.
        cast = layer.dtype if layer.dtype.kind == "f" else float
        with np.errstate(over="ignore"):
            layer = layer.where(~layer.isin(np.array(declared, dtype=float).astype(cast)))
        layer.attrs, layer.encoding = attrs, {}
    return layer


def mask_nodata(layer: xr.DataArray, name: str, check: bool = True) -> xr.DataArray:
    """Like `mask_declared`, but it refuses a nodata value that was never declared."""
    if layer.dtype.kind not in "iuf":
        return layer
    layer = mask_declared(layer)
    values = layer.values[np.isfinite(layer.values)].astype(float)
    if check and values.size:
        lowest, largest = values.min(), values[np.argmax(np.abs(values))]
        isolated = lowest in _SENTINELS and not np.any((values > lowest) & (values < lowest / 2))
        if isolated or abs(largest) > 9e36:
            value = lowest if isolated else largest
            raise DataError(
                f"{name!r} holds {value:g} in {np.sum(values == value)} places, which looks like "
                "a nodata value that was not declared. Replace it with NaN or declare it: "
                "layer.rio.write_nodata(value)."
            )
    return layer


def variable(data: xr.Dataset, name: str, check: bool = True) -> xr.DataArray:
    """A variable of the user's Dataset, masked and on its own dimensions."""
    values = mask_nodata(data[find(name, data.variables)], name, check)
    if values.dtype.kind in "OUT":
        values = values.astype(object).where(~is_missing(values.values))
    if {"area", "y", "x"} <= set(values.dims):
        # Dataset.where spreads every variable over the dimensions of its condition.
        first, second = ["area"], ["y", "x"]
        if values.dims[0] == "area":
            first, second = second, first
        for dims in (first, second):
            stacked = values.stack(copy=dims, create_index=False).transpose(..., "copy")
            pick = stacked.notnull().argmax("copy")
            single = stacked.isel(copy=pick)
            if bool(((stacked == single) | stacked.isnull()).all()):
                return single
    return values


def free_name(name: str, reserved: Iterable[Hashable], others: Iterable[Hashable]) -> str:
    """The column's name, with underscores added if the Dataset needs that name for itself."""
    reserved = set(reserved)
    if name not in reserved:
        return name
    taken, renamed = reserved | set(others), name
    while renamed in taken:
        renamed += "_"
    warn(f"The name {name!r} is taken, so that column is called {renamed!r}.")
    return renamed


def variable_name(column: str) -> str:
    """netCDF and PyMC reserve some characters."""
    return column.replace("/", "_").replace(":", "_")
