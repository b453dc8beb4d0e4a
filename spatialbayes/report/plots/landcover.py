"""Figures of land-cover change."""

from itertools import combinations

import numpy as np
import xarray as xr

from spatialbayes.errors import DataError
from spatialbayes.report.plots.figures import Figure

_MOST_PANELS = 48


def indicator_variograms(found: xr.Dataset, *, cross: bool = False) -> Figure:
    """Indicator semivariograms as points and their models as lines, a colour for each direction.

    Parameters
    ----------
    found
        From ``sb.landcover.variograms``, or from ``sb.landcover.evaluate`` to show the simulated
        semivariograms over their targets.
    cross
        Adds a panel for each two indicators.
    """
    if not (isinstance(found, xr.Dataset) and {"indicator", "other", "lag"} <= set(found.dims)):
        raise DataError("Pass the result of sb.landcover.variograms or sb.landcover.evaluate.")
    names, line = found["indicator"].values.tolist(), "fitted" if "fitted" in found else "target"
    panels = [(name, name) for name in names] + (list(combinations(names, 2)) if cross else [])
    if len(panels) > _MOST_PANELS:
        raise DataError(
            f"That makes {len(panels)} panels, more than {_MOST_PANELS}. Pick some indicators "
            "with found.sel(indicator=[...])."
        )
    found = found if "direction" in found.dims else found.expand_dims("direction")
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.4 * columns + 0.4, 2.6 * rows + 0.4), layout="constrained")
    for k, (name, other) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, k + 1)
        for colour, direction in enumerate(np.ravel(found["direction"]).tolist()):
            curve = found.sel(indicator=name, other=other, direction=direction)
            distance, label = curve["distance"], direction.replace("_", "-")
            axes.plot(distance, curve["semivariance"], "o", c=f"C{colour}", ms=4, label=label)
            axes.plot(distance, curve[line], c=f"C{colour}", linewidth=1)
        axes.axhline(0, color="0.6", linewidth=0.8)
        title = name if name == other else f"{name}\nwith {other}"
        axes.set_title(title, size=10, parse_math=False)
        axes.set_xlim(0, None)
    figure.axes[0].legend(frameon=False)
    figure.supxlabel(f"distance ({found['distance'].attrs['units']})", size=10)
    figure.supylabel("semivariance", size=10)
    return figure
