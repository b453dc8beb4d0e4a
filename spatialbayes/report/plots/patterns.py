"""Figures of point patterns with their summaries and smoothed residuals."""

import numpy as np
import shapely
import xarray as xr
from matplotlib.ticker import MaxNLocator
from scipy import stats

from spatialbayes.data import columns
from spatialbayes.data.geometry import cells, projections
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError
from spatialbayes.report.plots import maps
from spatialbayes.report.plots.figures import Figure

_MARKERS = "o^sDvP<X>*"


def pattern(data: xr.Dataset, values: str | xr.DataArray | None = None) -> Figure:
    """The points by type in their window, optionally over a covariate or another layer."""
    found = Pattern.of(data)
    width, height = found.window.sides
    figure = Figure(figsize=(6.8, np.clip(5 * height / width, 2, 6) + 1), layout="constrained")
    axes = figure.add_subplot()
    if values is not None:
        background = _background(found, values)
        maps.draw(axes, background, str(background.name or ""))
    for ring in shapely.get_rings(shapely.get_parts(found.window.shape)):
        axes.plot(*shapely.get_coordinates(ring).T, color="0.15", linewidth=1)
    size = np.clip(6000 / max(len(found.xy), 1), 0.6, 24)
    plain = "0.1" if values is None else "white"
    dots = [
        axes.scatter(
            found.xy[found.marks == k, 0],
            found.xy[found.marks == k, 1],
            s=size,
            color=f"C{k}" if found.types else plain,
            marker=_MARKERS[k],
            edgecolors="white" if found.types else "0.1",
            linewidths=0.4 * (size > 6),
            zorder=3,
        )
        for k in range(len(found.types) or 1)
    ]
    if found.types:
        figure.legend(
            dots,
            [maps.literal(name) for name in found.types],
            title=maps.literal(str(found.mark)),
            loc="outside upper center",
            ncols=5,
            frameon=False,
            markerscale=np.sqrt(30 / size),
        )
    (left, bottom, right, top), margin = found.window.bounds, 0.02 * max(width, height)
    unit = f" ({found.units})" if found.units else ""
    axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    axes.set(aspect=1, xlabel=f"x{unit}", ylabel=f"y{unit}")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return figure


def _background(found: Pattern, layer: str | xr.DataArray) -> xr.DataArray:
    if isinstance(layer, str):
        layer = found.data[columns.find(layer, found.data.data_vars)]
    if isinstance(layer, xr.DataArray):
        layer = cells.standardise(layer)
        mappable = set(layer.dims) == {"y", "x"} and layer.dtype.kind in "biuf"
        crs = projections.crs_of(found.data)
        if mappable and layer.notnull().any() and projections.crs_of(layer) in (None, crs):
            return layer.astype(float)
    raise DataError(
        "values must hold numbers on a (y, x) grid in the pattern's CRS. Pick one type with "
        ".sel(), or align it with sb.data.grid({'name': layer}, like=data)."
    )


def envelope(found: xr.Dataset) -> Figure:
    """The result of ``sb.patterns.summary`` or ``sb.patterns.envelope``. L is drawn less r."""
    if not (isinstance(found, xr.Dataset) and "observed" in found and "statistic" in found.attrs):
        raise DataError("Pass the result of sb.patterns.summary or sb.patterns.envelope.")
    figure = Figure(figsize=(5.6, 3.9), layout="constrained")
    axes, r, name = figure.add_subplot(), found["r"].values, found.attrs["statistic"]
    base = r if name == "L" else 0
    axes.plot(r, found["observed"] - base, color="0.1", label="observed", zorder=3)
    axes.plot(r, found["poisson"] - base, "--", color="C3", linewidth=1, label="Poisson")
    if "lower" in found:
        band = f"{found.attrs['level']:.0%} pointwise"
        lower, upper = found["lower"] - base, found["upper"] - base
        axes.fill_between(r, lower, upper, color="C0", alpha=0.25, linewidth=0, label=band)
        axes.plot(r, found["mean"] - base, color="C0", linewidth=1, label="simulated mean")
        axes.set_title(
            f"{found.attrs['simulations']} simulations, {found.attrs['null']}\n"
            f"global {found.attrs['test']} test: p = {float(found['p_value']):.2g}",
            size=10,
        )
    label = f"{name}(r)" + " - r" * (name == "L")
    if found.attrs["intensity"] == "inhomogeneous":
        label = f"inhomogeneous {label}"
    if "between" in found.attrs:
        label += ", " + " to ".join(found.attrs["between"])
    units = found["r"].attrs.get("units")
    axes.set(xlabel="distance r" + (f" ({units})" if units else ""), ylabel=maps.literal(label))
    axes.margins(x=0)
    axes.legend(frameon=False)
    return figure


def rose(found: xr.Dataset) -> Figure:
    """The result of ``sb.patterns.directions``. A sector's area is proportional to its count."""
    if not (isinstance(found, xr.Dataset) and {"sector", "concentration"} <= set(found.variables)):
        raise DataError("Pass the result of sb.patterns.directions.")
    figure = Figure(figsize=(4.6, 5), layout="constrained")
    axes = figure.add_subplot(projection="polar", theta_offset=np.pi / 2, theta_direction=-1)
    counts, width = found["count"].values, 2 * np.pi / found.sizes["sector"]
    degrees, concentration = float(found["mean_direction"]), float(found["concentration"])
    axes.bar(np.radians(found["sector"]), np.sqrt(counts), width, alpha=0.6, edgecolor="white")
    if np.isfinite(concentration):
        angles = np.linspace(0, 2 * np.pi, 721)
        density = stats.vonmises.pdf(angles, concentration, np.radians(degrees))
        axes.plot(angles, np.sqrt(counts.sum() * width * density), color="C3")
    axes.axvline(np.radians(degrees), color="C3", linestyle="--", linewidth=1)
    levels = np.asarray(MaxNLocator(4, integer=True).tick_values(0, counts.max()))[1:]
    axes.set_yticks(np.sqrt(levels), [f"{level:.0f}" for level in levels], size=8)
    axes.set_xticks(np.radians(np.arange(0, 360, 45)), ["N", "NE", "E", "SE", "S", "SW", "W", "NW"])
    axes.set_title(
        f"von Mises: mean {degrees:.0f}°, concentration {concentration:.3g}\n"
        f"Rayleigh's test: p = {float(found['p_value']):.2g}",
        size=10,
    )
    return figure


def residuals(found: xr.Dataset) -> Figure:
    """Plot the result of ``sb.patterns.residuals``: the map, and the Q-Q plot if it has one."""
    if not (isinstance(found, xr.Dataset) and "residual" in found):
        raise DataError("Pass the result of sb.patterns.residuals.")
    panels = 1 + ("expected" in found)
    figure = Figure(figsize=(5.5 * panels, 4.6), layout="constrained")
    layer, label = cells.standardise(found)["residual"], "residual points per unit area"
    maps.draw(figure.add_subplot(1, panels, 1), layer, label, diverging=True)
    if "expected" in found:
        axes, x = figure.add_subplot(1, 2, 2), found["expected"]
        lower, upper = found["lower"], found["upper"]
        axes.fill_between(x, lower, upper, color="0.85", label="95% of simulations")
        axes.plot(x, x, color="0.5", linewidth=0.8)
        axes.plot(x, found["quantile"], ".", label="data")
        axes.set(xlabel="mean quantile of simulated residuals", ylabel="quantile of residuals")
        axes.ticklabel_format(scilimits=(-2, 3))
        axes.legend()
    return figure
