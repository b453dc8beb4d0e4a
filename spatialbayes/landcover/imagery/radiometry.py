"""From a sensor's digital numbers to reflectance at the top of the atmosphere."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes.errors import DataError, examples, warn
from spatialbayes.files import Target
from spatialbayes.landcover.imagery.images import Background, Bands, Image
from spatialbayes.numerics import Array

type ByBand = float | Sequence[float] | Mapping[Any, float]

_PLAUSIBLE = (-0.1, 1.5)  # noise goes a little below 0, and sunlit snow and cloud above 1
_DARKEST = 0.01


def reflectance(
    image: Bands,
    gain: ByBand,
    bias: ByBand,
    *,
    sun_elevation: float,
    irradiance: ByBand | None = None,
    date: str | datetime.date | None = None,
    background: Background = None,
    path: Target | None = None,
    chunk_rows: int | None = None,
) -> xr.DataArray:
    """Top-of-atmosphere reflectance, which puts scenes of different dates on one scale.

    It is ``(gain * number + bias) / sin(sun_elevation)``, and with ``irradiance`` that times
    ``pi * d**2 / irradiance``, where d is the distance to the sun in astronomical units.

    Parameters
    ----------
    image, background, path, chunk_rows
        As for `unmix`. The image holds digital numbers.
    gain, bias
        From the scene's metadata: one number, one for each band in order, or ``{band: number}``.
        They lead to reflectance, or to radiance if ``irradiance`` is given.
    sun_elevation
        In degrees above the horizon.
    irradiance, date
        Each band's solar irradiance at one astronomical unit, in the radiance's units times
        steradians, and the day of the scene, such as ``"2008-07-21"``.

    Returns
    -------
    xarray.DataArray
        Float32 along ``band``, ``y`` and ``x``. Background is NaN.

    Examples
    --------
    >>> sb.landcover.reflectance("scene.tif", 2e-5, -0.1, sun_elevation=48.2, background=0)
    """
    bands = Image(image, background, chunk_rows)
    if bands.scaled:
        raise DataError(
            "The image declares a scale or offset, so it is read as calibrated values and not as "
            "digital numbers. Use it as it is, or remove that scale."
        )
    if not isinstance(sun_elevation, Real) or not 2 <= float(sun_elevation) <= 90:
        raise DataError(
            f"sun_elevation must be 2 to 90 degrees above the horizon, not {sun_elevation!r}. "
            "Convert radians, and subtract a zenith angle from 90."
        )
    if (irradiance is None) != (date is None):
        raise DataError(
            "Give both irradiance and date if gain and bias lead to radiance, and neither if they "
            "lead to reflectance."
        )
    factor = np.full((len(bands.bands), 1, 1), 1 / np.sin(np.radians(sun_elevation)))
    if irradiance is not None:
        factor *= np.pi * sun_distance(date) ** 2 / _by_band("irradiance", irradiance, bands.bands)
    slope = factor * _by_band("gain", gain, bands.bands)
    level = factor * _by_band("bias", bias, bands.bands, positive=False)
    tally = np.zeros((3, len(bands.bands)))

    def convert(block: Array) -> Array:
        values = block * slope + level
        odd = (values < _PLAUSIBLE[0]) | (values > _PLAUSIBLE[1])
        tally[:] += [own.sum(axis=(1, 2)) for own in (~np.isnan(values), odd, values > _DARKEST)]
        return np.asarray(values)

    result = bands.apply(convert, [str(band) for band in bands.bands], path)
    valid, odd, lit = tally
    if (odd > 0.01 * valid).any() or not lit.any():
        found = f"beyond {_PLAUSIBLE} in up to {np.max(odd / valid):.0%} of a band's pixels"
        warn(
            f"The reflectance is {found if odd.any() else f'nowhere above {_DARKEST}'}. Check "
            "gain and bias: those of radiance need irradiance, and those of reflectance do not. "
            "Leave out thermal bands."
        )
    return result.assign_coords(band=bands.bands).rename("reflectance")


def sun_distance(date: Any) -> float:
    """In astronomical units at noon, by the series of an ellipse in its mean anomaly."""
    try:
        day = pd.Timestamp(datetime.date.fromisoformat(str(date)[:10]))
    except ValueError as error:
        raise DataError(f"date must be a day, such as '2008-07-21', not {date!r}.") from error
    anomaly = np.radians(357.529 + 0.98560028 * (day - pd.Timestamp("2000-01-01")).days)
    return float(1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly))


def _by_band(name: str, given: Any, bands: list[Any], positive: bool = True) -> Array:
    usage = f"Give one number, or one for each of the bands {examples(bands, 12)}."
    if isinstance(given, Mapping | pd.Series):
        # A spare key suggests other numbering, as when Landsat's band 7 is a file's sixth.
        named = {str(band): value for band, value in given.items()}
        if set(named) != set(map(str, bands)):
            raise DataError(f"{name} is for the bands {examples(named, 12)}. {usage}")
        given = [named[str(band)] for band in bands]
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} is {given!r}. {usage}") from error
    if values.shape not in ((), (len(bands),)):
        raise DataError(f"{name} has {values.size} values. {usage}")
    if not np.isfinite(values).all() or (positive and (values <= 0).any()):
        raise DataError(f"{name} must be finite{' and above 0' * positive}, not {given!r}.")
    return values.reshape(-1, 1, 1)
