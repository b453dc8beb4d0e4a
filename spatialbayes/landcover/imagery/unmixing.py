"""The spectra of pure materials, and each pixel's fractions of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.data import columns
from spatialbayes.data.geometry.projections import near_longitude
from spatialbayes.data.read.tables import Source, read_table
from spatialbayes.errors import DataError, examples, whole_number
from spatialbayes.files import Target
from spatialbayes.landcover.imagery import simplex_least_squares, spectra
from spatialbayes.landcover.imagery.images import Background, Bands, Image
from spatialbayes.landcover.imagery.noise_fraction import Transform, purest
from spatialbayes.numerics import Array

_MOST = 12  # every face of the simplex is tabulated
_SAMPLE = 20_000
_RESERVED = {"rmse", "band", "spatial_ref", "x", "y"}


def endmembers(
    image: Bands,
    members: int | Mapping[str, Any] = 3,
    *,
    red: int | str | None = None,
    infrared: int | str | None = None,
    average: int = 10,
    projections: int = 500,
    seed: int = 0,
    background: Background = None,
    chunk_rows: int | None = None,
) -> pd.DataFrame:
    """The spectra of an image's pure materials: a row for each, and a column for each band.

    Parameters
    ----------
    image, background, chunk_rows
        As for `unmix`.
    members
        How many to find, as the corners of the largest simplex among the pixels that have any
        `purity`; a corner gives way to another only if that halves the image's squared error. Or
        ``{name: places}``, to average the pixels at one or more ``(x, y)`` in the image's CRS.
    red, infrared
        The red and near-infrared bands, by name or by number from 1. With them, three endmembers
        are named: the greenest ``vegetation``, the darker of the others ``shade``, and the last
        ``soil``. Without them they are ``endmember_1`` and so on, darkest first: plot
        ``table.T``, and name them with ``table.rename(index=...)``.
    average
        How many similar pure pixels make each endmember. More give outliers less say.
    projections, seed
        As for `purity`.
    """
    bands = Image(image, background, chunk_rows)
    named = (red, infrared) != (None, None)
    if named and (members != 3 or red == infrared):
        raise DataError(
            "red and infrared are two different bands that name three automatic endmembers. "
            "Leave them out, and name the rows with .rename(index=...)."
        )
    if isinstance(members, Mapping):
        names = list(members)
        values = np.array([_mean_at(bands, name, places) for name, places in members.items()])
    else:
        count, average = whole_number("members", members, 2), whole_number("average", average)
        _require_separable(count, len(bands.bands))
        pair = [bands.band("red", red), bands.band("infrared", infrared)] if named else []
        values = _found(bands, count, average, projections, seed)
        values = values[np.argsort(values.sum(axis=1))]
        names = [f"endmember_{k + 1}" for k in range(count)]
        if named:
            names, values = ["shade", "vegetation", "soil"], _in_named_order(values, *pair)
    _require_distinct(names, values)
    index = pd.Index(names, name="endmember")
    return pd.DataFrame(values, index, pd.Index(bands.bands, name="band"))


def _found(image: Image, count: int, average: int, projections: int, seed: int) -> Array:
    """The largest simplex, with a corner of the next larger one instead if that fits far better."""
    whole = Transform.of(image)
    spaces = [whole.leading(count - 1)]
    if len(whole.eigenvalues) >= count:
        spaces.append(whole.leading(count))
    pure = [pixels for pixels, _ in purest(image, spaces, projections, average, seed)]
    chosen = np.random.default_rng(seed).integers(np.prod(image.grid.shape), size=_SAMPLE)
    values = image.at(np.concatenate([*pure, chosen]))
    *groups, sample = np.split(values, np.cumsum([len(pixels) for pixels in pure]))
    corners = [
        own[spectra.corners((own - space.mean) @ space.loadings.T, average)].mean(axis=1)
        for own, space in zip(groups, spaces, strict=True)
    ]
    valid = sample[~np.isnan(sample[:, 0])]
    return simplex_least_squares.improved(corners[0], corners[-1], valid.T.copy())


def _in_named_order(values: Array, red: int, infrared: int) -> Array:
    """Shade, vegetation and soil, from three spectra that come darkest first."""
    green = int(np.argmax(values[:, infrared] - values[:, red]))
    shade, soil = (k for k in range(3) if k != green)
    ordered = values[[shade, green, soil]]
    reds, infrareds = ordered[:, red], ordered[:, infrared]
    if not (infrareds.argmin() == 0 and reds.argmax() == 2 and infrareds[1] > reds[1]):
        raise DataError(
            f"The endmembers do not look like shade, vegetation and soil: their red is "
            f"{reds.round(3)} and their infrared {infrareds.round(3)}. Check those two bands, and "
            "mask clouds. Or leave red and infrared out to see the spectra, or give their places."
        )
    return ordered


def _mean_at(image: Image, name: str, places: Any) -> Array:
    try:
        x, y = np.atleast_2d(np.asarray(places, float)).T
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The places of {name!r} must be (x, y) or a list of them. Spectra that you already "
            "have go straight to unmix."
        ) from error
    grid = image.grid
    row = grid.y.locate(y)
    column = grid.x.locate(near_longitude(x, grid.middle) if grid.geographic else x)
    unusable = (row < 0) | (column < 0)
    if not unusable.any():
        top = grid.shape[0] - 1 - grid.y.position[row]
        values = image.at(top * grid.shape[1] + grid.x.position[column])
        unusable = np.isnan(values[:, 0])
    if unusable.any():
        shown = examples(zip(x[unusable].tolist(), y[unusable].tolist(), strict=True))
        raise DataError(
            f"{name!r} is placed outside the image or on its background, at {shown}. Give (x, y) "
            "in the image's CRS, not rows and columns."
        )
    return np.asarray(values.mean(axis=0))


def _require_separable(count: int, bands: int) -> None:
    most = min(bands + 1, _MOST)
    if not 2 <= count <= most:
        raise DataError(
            f"{bands} bands can be unmixed into 2 to {most} endmembers, not {count}. "
            f"Use {'fewer' if count > most else 'more'} endmembers."
        )


def _require_distinct(names: Sequence[Any], values: Array) -> None:
    _require_separable(len(names), values.shape[-1])
    for k in range(1, len(names)):
        if simplex_least_squares.flatness(values[: k + 1]) < simplex_least_squares.FLATTEST:
            raise DataError(
                f"The endmembers are collinear: {names[k]!r} is all but a combination of "
                f"{examples(names[:k])}, so their fractions cannot be told apart. Use fewer."
            )


def _spectra(source: Any, bands: list[Any]) -> tuple[list[str], Array]:
    """Names and values of the user's endmembers, in the order of the image's bands."""
    if isinstance(source, Mapping):
        table = pd.DataFrame([pd.Series(row) for row in source.values()], list(source))
    else:
        table = source if isinstance(source, pd.DataFrame) else read_table(source)
    if table.shape[1] == len(bands) + 1 and not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        table = table.set_index(table.columns[0])
    own, wanted = list(columns.labels(table.columns)), list(columns.labels(bands))
    matched = [columns.match(band, own) for band in wanted]
    counted = [[str(k + first) for k in range(len(bands))] for first in (0, 1)]
    if len(own) == len(wanted) and None not in matched:
        table = table.iloc[:, [own.index(band) for band in matched]]
    elif len(own) != len(wanted) or not (own in counted or wanted in counted):
        raise DataError(
            f"The endmembers have the bands {examples(own, 12)}, but the image has "
            f"{examples(wanted, 12)}. Give a row for each endmember and a column for each band."
        )
    names = [str(name) for name in table.index]
    if taken := [name for name in names if names.count(name) > 1 or name in _RESERVED]:
        raise DataError(f"The endmember name {taken[0]!r} is repeated or reserved. Rename it.")
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if bad := [name for name, row in zip(names, values, strict=True) if not np.isfinite(row).all()]:
        raise DataError(f"The spectrum of {examples(bad)} has gaps. Give a number for each band.")
    _require_distinct(names, values)
    return names, values


def unmix(
    image: Bands,
    endmembers: pd.DataFrame | Mapping[str, Any] | Source,
    *,
    background: Background = None,
    path: Target | None = None,
    chunk_rows: int | None = None,
) -> xr.Dataset:
    """Each pixel's fractions of the endmembers: the best fit that is not negative and sums to 1.

    Parameters
    ----------
    image
        A multi-band raster file, a list or mapping of single-band ones, or a DataArray with a
        ``band`` dimension. A pixel that is nodata or NaN in any band is background.
    endmembers
        A table with a row for each endmember and a column for each band, such as that of
        `endmembers`; a file of one, with the names first; or ``{name: spectrum}``. In the image's
        units. Bands are matched by name if both sides have names, and otherwise by position.
    background
        A stored value to treat as nodata, such as 0 around a Landsat scene. By default, what looks
        like an undeclared background is an error. False says that such pixels are real.
    path
        A GeoTIFF to stream the result to. The result is then north up, and read from it on demand.
    chunk_rows
        How many rows are held at once. It changes memory use only.

    Returns
    -------
    xarray.Dataset
        A float32 layer for each endmember, and the ``rmse`` over the bands. Background is NaN.

    Examples
    --------
    >>> pure = sb.landcover.endmembers("scene.tif", red=3, infrared=4, background=0)
    >>> sb.landcover.unmix("scene.tif", pure, background=0)["soil"]
    """
    bands = Image(image, background, chunk_rows)
    names, values = _spectra(endmembers, bands.bands)
    layers = bands.apply(simplex_least_squares.Simplex(values), [*names, "rmse"], path)
    return xr.Dataset({name: layers.isel(band=k) for k, name in enumerate([*names, "rmse"])})
