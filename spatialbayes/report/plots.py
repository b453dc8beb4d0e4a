"""Figures of a fit. They are plain matplotlib figures that open no window."""

import io
from typing import TYPE_CHECKING

import matplotlib.figure
import numpy as np
import xarray as xr

from spatialbayes.data import cells
from spatialbayes.report import maps

if TYPE_CHECKING:
    from spatialbayes.inference.fits import Fit


class Figure(matplotlib.figure.Figure):
    """Shows itself in Jupyter even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110, metadata={"Software": None})
        return image.getvalue()


class FitPlots:
    def __init__(self, fit: "Fit") -> None:
        self._fit = fit

    def map(self, target: str | None = None, *, scale: str = "expected") -> Figure:
        """Maps of the posterior mean and sd of a target of ``fit.predict``."""
        return map_figure(self._fit.predict(target=target, scale=scale))


def map_figure(predicted: xr.Dataset) -> Figure:
    predicted = cells.standardise(predicted)
    label, mean = predicted.attrs["long_name"], predicted["mean"]
    if predicted.attrs["scale"] == "link" and "field" not in predicted.attrs["target"]:
        label = f"linear predictor of {label}"
    others = [dim for dim in mean.dims if dim not in ("y", "x", "area")]
    last = dict.fromkeys(others, -1)
    when = "".join(f", {dim} {predicted[dim].values[-1]}" for dim in others)
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    signed = bool(np.nanmin(mean) < 0 < np.nanmax(mean))
    maps.draw(left, mean.isel(last), label, diverging=signed)
    maps.draw(right, predicted["sd"].isel(last), label)
    left.set_title(maps.literal(f"Posterior mean{when}"))
    right.set_title(maps.literal(f"Posterior standard deviation{when}"))
    return figure


def log_odds_ratios(ratios: xr.DataArray) -> Figure:
    """Plot the result of ``sb.explore.log_odds_ratios``, one line per direction."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for direction in ratios["direction"].values:
        line = ratios.sel(direction=direction)
        axes.plot(line["distance"], line, marker=".", label=direction)
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.set(xlabel=f"distance ({ratios['distance'].attrs['units']})", ylabel="log odds ratio")
    axes.legend(title="direction")
    return figure
