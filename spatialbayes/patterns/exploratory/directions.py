"""The directions in a pattern, and a von Mises distribution for them."""

from typing import Any

import numpy as np
import pyproj
import xarray as xr
from scipy import optimize, special, stats

from spatialbayes.data.geometry import projections
from spatialbayes.data.pattern import windows
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError, whole_number
from spatialbayes.numerics import Array


def directions(
    data: xr.Dataset, origin: tuple[float, float] | int | None = None, *, bins: int = 16
) -> xr.Dataset:
    """Bearings in degrees clockwise from north, with a rose diagram's bins and a von Mises fit.

    The result has each ``bearing``; the ``count`` and the fit's ``expected`` count by ``sector``;
    the ``mean_direction``, ``resultant_length`` and maximum-likelihood ``concentration``; and the
    ``p_value`` of Rayleigh's test that no direction is preferred. That test assumes independent
    bearings, and does not see two opposite modes.

    Parameters
    ----------
    origin
        Where to look from: (x, y) as the points were given, so possibly longitude and latitude,
        or the position of one of the points. A point at the origin is left out. None gives the
        bearing from each point to the next.
    bins
        The number of sectors. The first is centred on north.
    """
    found, bins = Pattern.of(data), whole_number("bins", bins, 2)
    crs, ends = projections.crs_of(found.data), found.xy
    globe = crs.geodetic_crs if crs is not None and crs.name == windows.LOCAL_PLANE else None
    if globe is not None:
        to_degrees = pyproj.Transformer.from_crs(crs, globe, always_xy=True)
        ends = np.column_stack(to_degrees.transform(*ends.T))
    if origin is None:
        starts, ends = ends[:-1], ends[1:]
    else:
        start = _origin(origin, ends)
        if globe is not None:
            projections.require_plausible(globe, start[:1], start[1:], ("the origin's x", "its y"))
        starts = np.tile(start, (len(ends), 1))
    if globe is not None and (ellipsoid := globe.get_geod()):
        degrees, _, metres = ellipsoid.inv(*starts.T, *ends.T)
        degrees = degrees[metres > 0.01]  # projecting and back moves a point by millimetres
    else:
        degrees = np.degrees(np.arctan2(*(ends - starts)[(ends != starts).any(axis=1)].T))
    if (count := len(degrees)) < 2:
        raise DataError(f"The pattern gives {count} bearings, and a fit needs at least 2.")
    resultant = np.mean(np.exp(1j * np.radians(degrees)))
    length, mean = min(abs(resultant), 1.0), np.angle(resultant)
    concentration = _concentration(length)
    width = 360 / bins
    limits = np.radians((np.arange(bins + 1) - 0.5) * width)
    shares = np.diff(stats.vonmises.cdf(limits, min(concentration, 1e12), mean))
    sectors = np.floor(degrees / width + 0.5).astype(int) % bins
    # Zar's approximation to the tail of Rayleigh's statistic
    p_value = np.exp(np.sqrt(1 + 4 * count + 4 * count**2 * (1 - length**2)) - 1 - 2 * count)
    units = {"units": "degrees"}
    variables = {
        "bearing": ("step", degrees % 360 % 360, units),  # -1e-20 % 360 is 360
        "count": ("sector", np.bincount(sectors, minlength=bins)),
        "expected": ("sector", count * shares),
        "mean_direction": ((), np.degrees(mean) % 360 % 360, units),
        "resultant_length": length,
        "concentration": concentration,
        "p_value": p_value,
    }
    return xr.Dataset(variables, {"sector": ("sector", np.arange(bins) * width, units)})


def _origin(origin: Any, places: Array) -> Array:
    if isinstance(origin, int | np.integer) and -len(places) <= origin < len(places):
        return np.asarray(places[origin])
    try:
        place = np.asarray(getattr(origin, "coords", origin), dtype=float).ravel()
    except (TypeError, ValueError):
        place = np.empty(0)
    if place.shape != (2,) or not np.isfinite(place).all():
        raise DataError(
            f"origin must be (x, y) or the position of one of the {len(places)} points, not "
            f"{origin!r}."
        )
    return place


def _concentration(length: float) -> float:
    if length > 1 - 1e-12:
        return np.inf
    most = 1 / (1 - length)
    return float(optimize.brentq(lambda k: special.i1e(k) / special.i0e(k) - length, 0, most))
