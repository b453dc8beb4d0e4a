"""Totals by region as maps, and over time as an index."""

import textwrap

import numpy as np
import shapely
import xarray as xr
from matplotlib.ticker import MaxNLocator

from spatialbayes.data.read import vectors
from spatialbayes.errors import DataError
from spatialbayes.report.plots import maps
from spatialbayes.report.plots.figures import Figure

_UNKNOWN = {"facecolor": "white", "edgecolor": "0.5", "hatch": "///"}


def totals(result: xr.Dataset) -> Figure:
    """Map the posterior mean and sd in the result of ``fit.totals``; with times, at the last one.

    Regions with no total are hatched, and small ones lie on top of any that they overlap.
    """
    if not isinstance(result, xr.Dataset) or "region" not in result.dims:
        raise DataError("Expected the result of fit.totals, with its dimension 'region'.")
    if "geometry" not in result.coords:
        raise DataError("These regions have no outlines to map. Export them to .csv instead.")
    last = {dim: -1 for dim in result["mean"].dims if dim != "region"}
    shown = result[["mean", "sd"]].isel(last)
    when = "".join(
        f", {dim} {str(own.values).split('T00:00')[0]}"
        for dim, own in shown.coords.items()
        if not own.dims and dim not in ("spatial_ref", "draw")
    )
    if shown["mean"].isnull().all():
        raise DataError(f"No region has a total{when}, so there is nothing to map.")
    largest_first = np.argsort(-shapely.area(vectors.shapes_of(shown)), kind="stable")
    shown = shown.isel(region=largest_first).rename(region="area")
    label = textwrap.fill(result.attrs.get("long_name", "total"), 45)
    low, high = float(shown["mean"].min()), float(shown["mean"].max())
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    maps.draw(left, shown["mean"], label, min(-low, high) > 0.1 * (high - low), _UNKNOWN)
    maps.draw(right, shown["sd"], label, missing=_UNKNOWN)
    left.set_title(maps.literal(f"Posterior mean{when}"))
    right.set_title(maps.literal(f"Posterior standard deviation{when}"))
    return figure


def index(result: xr.Dataset) -> Figure:
    """Plot the result of ``fit.totals`` or ``fit.centre_of_gravity`` by time, with intervals."""
    known = isinstance(result, xr.Dataset) and {"mean", "lower", "upper"} <= set(result.data_vars)
    times = [dim for dim in result["mean"].dims if dim not in ("region", "axis")] if known else []
    if len(times) != 1 or result["mean"].ndim != 2:
        raise DataError("Expected the totals or centre of gravity of a model with time=.")
    by = "axis" if "axis" in result.dims else "region"
    if (count := result.sizes[by]) > 12:
        raise DataError(f"{count} regions are too many to plot. Pick some with .sel(region=[...]).")
    across = min(count, 3)
    down = -(-count // across)
    figure = Figure(figsize=(min(6.5 * across, 11), 3.6 * down), layout="constrained")
    for k, name in enumerate(result[by].values):
        axes, own = figure.add_subplot(down, across, k + 1), result.isel({by: k})
        axes.vlines(own[times[0]], own["lower"], own["upper"], linewidth=2, alpha=0.5)
        axes.plot(own[times[0]], own["mean"], "o-", linewidth=0.8)
        label = textwrap.fill(result.attrs.get("long_name", "total"), 35)
        axes.set(xlabel=maps.literal(str(times[0])), ylabel=maps.literal(label))
        axes.set_title(maps.literal(str(name)) * (count > 1))
        axes.ticklabel_format(axis="y", useOffset=False)
        if own[times[0]].dtype.kind in "iu":
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if by == "region" and own["lower"].min() >= 0:
            axes.set_ylim(0, None)
    return figure
