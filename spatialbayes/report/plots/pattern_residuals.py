"""A point process's smoothed residuals."""

import xarray as xr

from spatialbayes.data.geometry import cells
from spatialbayes.errors import DataError
from spatialbayes.report.plots import maps
from spatialbayes.report.plots.figures import Figure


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
        axes.fill_between(
            x, found["lower"], found["upper"], color="0.85", label="95% of simulations"
        )
        axes.plot(x, x, color="0.5", linewidth=0.8)
        axes.plot(x, found["quantile"], ".", label="data")
        axes.set(xlabel="mean quantile of simulated residuals", ylabel="quantile of residuals")
        axes.ticklabel_format(scilimits=(-2, 3))
        axes.legend()
    return figure
