"""Kernel estimates of a pattern's intensity, and the choice of their bandwidth."""

import numpy as np
import xarray as xr
from scipy import optimize
from scipy.spatial import cKDTree

from spatialbayes.data.geometry.cells import Cells
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.pattern.windows import Window
from spatialbayes.errors import DataError, choose, positive, warn
from spatialbayes.numerics import Array
from spatialbayes.patterns.estimators import ripley
from spatialbayes.patterns.estimators.kernel_smoothing import Smoother, narrowest, smooth

_MOST_EXACT = 2000


def intensity(
    data: xr.Dataset,
    bandwidth: float | str = "likelihood",
    at: str = "grid",
    *,
    by_type: bool = False,
) -> xr.DataArray:
    """Points per unit area, by a Gaussian kernel divided by its mass within the window.

    The bandwidth that was used is in ``attrs["bandwidth"]``.

    Parameters
    ----------
    bandwidth
        The kernel's standard deviation, or a rule: ``"likelihood"`` cross-validation, which
        follows clusters, ``"cronie"`` (Cronie and van Lieshout), which follows the trend, or
        ``"scott"``, a rule of thumb. A rule sees all types together.
    at
        ``"grid"`` gives the pattern's cells, NaN outside the window. ``"points"`` gives the
        value at each point with that point left out.
    by_type
        One surface for each type, or at each point the intensity of its own type.
    """
    found = Pattern.of(data)
    choose("at", at, ("grid", "points"))
    if by_type and found.mark is None:
        raise DataError("The pattern has no types. Name a column with sb.data.pattern(mark=...).")
    if isinstance(bandwidth, str):
        rule = _RULES[choose("bandwidth", bandwidth, _RULES)]
        if len(found.xy) < 3:
            raise DataError(f"{len(found.xy)} points cannot choose a bandwidth. Give a number.")
        bandwidth = rule(found.xy, found.window)
    width = positive("bandwidth", bandwidth)
    everything = [np.ones(len(found.xy), bool)]
    groups = [found.marks == k for k in range(len(found.types))] if by_type else everything
    if at == "points":
        smoother, values = Smoother(found.window, width), np.zeros(len(found.xy))
        for rows in filter(np.any, groups):
            values[rows] = _others(found.xy[rows], smoother) / smoother.mass(found.xy[rows])
        result = xr.DataArray(values, found.data["point_x"].coords, "point")
    else:
        grid = Cells.of(found.data)
        if width < (step := max(grid.x.step, grid.y.step)) / 2:
            warn(
                f"The bandwidth {width:.3g} is under half a cell ({step:.3g}), so the map misses "
                "peaks. Use a larger one, finer covariates, or at='points'."
            )
        layers = [smooth(found.xy[rows], np.ones(1), found.window, grid, width) for rows in groups]
        coords = found.data.drop_dims("point").drop_vars("window").coords
        result = xr.DataArray(np.maximum(layers, 0), coords, (found.mark or "type", "y", "x"))
        result = result.assign_coords({found.mark: list(found.types)}) if by_type else result[0]
    return result.rename("intensity").assign_attrs(bandwidth=width)


def _others(xy: Array, smoother: Smoother, density: Array | None = None) -> Array:
    """The sum of the other points' kernels at each point."""
    width, sums = smoother.bandwidth, np.zeros(len(xy))
    peak = 1 / (2 * np.pi * width**2)
    if len(xy) > _MOST_EXACT:
        density = smoother.density(xy, np.ones(len(xy))) if density is None else density
        sums = smoother.at(density, xy) / peak - 1
    # Taking a point's own binned kernel away is too rough where little else remains.
    sparse = np.flatnonzero(sums < 10)
    sums[sparse] = ripley.gaussian_sums(xy, sparse, width)
    if (alone := sums == 0).any():  # beyond the kernel's reach, the nearest point dominates
        sums[alone] = np.exp(-0.5 * (cKDTree(xy).query(xy[alone], [2])[0][:, 0] / width) ** 2)
    return np.asarray(sums * peak)


def _scott(xy: Array, window: Window) -> float:
    return float(np.sqrt(xy.var(axis=0, ddof=1).mean()) * len(xy) ** (-1 / 6))


def _likelihood(xy: Array, window: Window) -> float:
    """Maximises the leave-one-out Poisson likelihood."""
    nearest = cKDTree(xy).query(xy, [2])[0][:, 0]

    def loss(log_width: float) -> float:
        smoother = Smoother(window, float(np.exp(log_width)))
        density = smoother.density(xy, np.ones(len(xy)))
        values = np.maximum(_others(xy, smoother, density) / smoother.mass(xy), 1e-300)
        return smoother.integral(density) - float(np.log(values).sum())

    # Narrower kernels lose more at the nearest neighbours than they gain in height.
    widest = window.sides.max()
    low = np.clip(np.sqrt(np.mean(nearest**2)) / 2, 2 * narrowest(window), widest / 2)
    trials = np.linspace(np.log(low), np.log(widest), 12)
    best = int(np.argmin([loss(trial) for trial in trials]))
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
    return float(np.exp(optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 0.01}).x))


def _cronie(xy: Array, window: Window) -> float:
    """Makes the reciprocals of the uncorrected estimate at the points add up to the area."""

    def excess(log_width: float) -> float:
        width = float(np.exp(log_width))
        values = _others(xy, Smoother(window, width)) + 1 / (2 * np.pi * width**2)
        return float(np.log(np.sum(1 / values) / window.area))

    # Each reciprocal is between 1 / n and 1 times 2 pi width^2, which brackets the root.
    high = np.log(window.area / (2 * np.pi)) / 2
    low = max(high - np.log(len(xy)) / 2, np.log(1.01 * narrowest(window)))
    if excess(low) >= 0:
        return float(np.exp(low))
    return float(np.exp(optimize.brentq(excess, low, high + 0.1, xtol=1e-4)))


_RULES = {"likelihood": _likelihood, "cronie": _cronie, "scott": _scott}
