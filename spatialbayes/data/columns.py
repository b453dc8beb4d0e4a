"""Finding a variable by name, and telling its missing values from its real ones."""

import json
import unicodedata
from collections.abc import Hashable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.errors import DataError, suggest, warn
from spatialbayes.numerics import Array

_SENTINELS = (-999.0, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0, -2147483648.0)
_NODATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")


_TRUTHS = ({"true": True, "false": False}, {"yes": True, "no": False})
_LEVELS, WORDS = "ordered_levels", "truth_words"


class Level(str):
    """A category that knows its rank, so that the order survives any selection of rows."""

    rank: int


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


def truths(words: Iterable[str]) -> dict[str, bool]:
    """What each word means, if they are all TRUE and FALSE or all yes and no."""
    folded = {word: word.strip().casefold() for word in words if word}
    for meanings in _TRUTHS:
        if set(folded.values()) <= set(meanings) and list(folded) != ["NO"]:  # alone, it is Norway
            return {word: meanings[key] for word, key in folded.items()}
    return {}


def _from_objects(column: pd.Series) -> pd.Series:
    """Databases and Parquet files give Decimals, which pandas holds as objects."""
    kinds = {type(value) for value in column.dropna()}
    if Decimal in kinds and kinds <= {Decimal, float, int}:
        numbers = column.astype(object).map(float, na_action="ignore").astype(float)
        codes = (numbers.abs() >= 2**53).any() and (numbers.dropna() % 1 == 0).all()
        return column if codes else numbers  # long codes would lose digits
    return column.convert_dtypes() if column.dtype == object else column


def plain_ids(column: pd.Series) -> Array:
    """Like `plain`, but Decimals keep their digits: as ids, 101.1 and 101.10 differ."""
    if pd.api.types.infer_dtype(column) == "decimal":
        column = column.astype(object).map(str, na_action="ignore")
    return plain(column)


def attributes(column: pd.Series) -> dict[str, str]:
    """What `plain` cannot keep in an array: the order of levels, or the words for 0 and 1."""
    if words := column.attrs.get(WORDS, {}).get(column.name):
        return {WORDS: json.dumps([column.name, words.get(0, "no"), words.get(1, "yes")])}
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return {_LEVELS: json.dumps([str(level) for level in column.cat.categories])}
    return {}


def as_typed(values: Array, variable: xr.DataArray) -> Array:
    """Truth values as the file spelt them, which is how a formula names and compares them."""
    name, *words = json.loads(variable.attrs.get(WORDS, "[null]"))
    if (
        name != variable.name
        or values.dtype.kind != "f"
        or (values * (1 - values)).any(where=~np.isnan(values))
    ):
        return values
    return np.array([*words, None], object)[np.nan_to_num(values, nan=2).astype(int)]


def _ranked(values: Array, order: str) -> Array:
    levels = {name: Level(name) for name in json.loads(order)}
    for rank, level in enumerate(levels.values()):
        level.rank = rank
    return np.asarray(np.frompyfunc(lambda value: levels.get(value, value), 1, 1)(values), object)


def ordered_levels(values: Array) -> list[str] | None:
    """The categories that occur, in their order, if they came from an ordered categorical."""
    if values.dtype.kind != "O":
        return None
    ranks = {str(value): getattr(value, "rank", np.inf) for value in set(values)}
    if all(rank == np.inf for rank in ranks.values()):
        return None
    return sorted(ranks, key=lambda name: (ranks[name], name))


def as_fitted(values: Array, fitted: Iterable[str]) -> Array:
    """Numbers as the categories that stand for them in a fit, if each has one.

    A saved fit may hold Decimals, durations or yes and no as text, which readers give as numbers.
    """
    fitted = [str(word) for word in fitted]
    names = {float(meaning): word for word, meaning in truths(fitted).items()}
    for word in () if names else fitted:
        with suppress(ValueError):
            names[pd.Timedelta(word) / pd.Timedelta(days=1) if ":" in word else float(word)] = word
    if len(names) == len(fitted) and set(values) <= set(names):
        return np.array([names[value] for value in values], dtype=object)
    return values


def plain(column: pd.Series) -> Array:
    """A table's column in a dtype that netCDF can store."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).map(str, na_action="ignore")
    elif column.dtype.kind == "O":
        column = _from_objects(column)
    if column.dtype.kind == "m":
        column = column.astype("timedelta64[us]") / pd.Timedelta(days=1)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)  # to UTC, since clocks repeat an hour each autumn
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
    if check and (fault := undeclared(layer.values, name)):
        raise DataError(
            f"{fault} Replace it with NaN or declare it: layer.rio.write_nodata(value)."
        )
    return layer


def undeclared(values: Array, name: str) -> str:
    """A sentence on the value that seems to stand for nodata, if there is one."""
    values = values[np.isfinite(values)].astype(float)
    if not values.size:
        return ""
    lowest, largest = values.min(), values[np.argmax(np.abs(values))]
    isolated = lowest in _SENTINELS and not np.any((values > lowest) & (values < lowest / 2))
    if not isolated and abs(largest) <= 9e36:
        return ""
    value = lowest if isolated else largest
    return (
        f"{name!r} holds {value:g} in {np.sum(values == value)} places, which looks like a nodata "
        "value that was not declared."
    )


def variable(data: xr.Dataset, name: str, check: bool = True) -> xr.DataArray:
    """A variable of the user's Dataset, masked and on its own dimensions."""
    values = mask_nodata(data[find(name, data.variables)], name, check)
    if values.dtype.kind in "OUT":
        order = values.attrs.get(_LEVELS)
        values = values.astype(object).where(~is_missing(values.values))
        if order is not None:
            values = values.copy(data=_ranked(values.values, order))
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
