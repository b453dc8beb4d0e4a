"""Realisations of later maps."""

import secrets
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spatialbayes.data import cells, lattice
from spatialbayes.data.rasters import Raster
from spatialbayes.errors import FitWarning, examples, warn, whole_number
from spatialbayes.landcover import maps
from spatialbayes.landcover.scenarios import Amount, Scenario
from spatialbayes.landcover.semivariograms import AXES, Lags
from spatialbayes.numerics.annealing import Annealer

if TYPE_CHECKING:
    from spatialbayes.inference.fits import Fit

_TOLERANCE = 0.1


def simulate(
    fit: "Fit",
    realisations: int = 100,
    start: Raster | None = None,
    seed: int | None = None,
    *,
    steps: int = 1,
    amount: Amount | None = None,
    locked: Raster | None = None,
    lags: int = 8,
    directions: Sequence[str] = AXES,
    progress: bool = True,
) -> xr.DataArray:
    """Simulate later maps that have the fit's probabilities and the observed pattern of change.

    Each realisation takes its own posterior draw, and is annealed until its changes have the
    indicator semivariograms of those between the two fitted maps.

    Parameters
    ----------
    fit
        Of ``sb.models.transitions``.
    start
        The map to begin from: a layer's name, a raster, or a DataArray of probabilities with a
        ``class`` dimension, from which each realisation draws its own. Default: ``before``.
    seed
        With the same seed, a realisation is the same however many are asked for.
    steps
        How many periods to simulate, each as long as that between the fitted maps.
    amount
        Cells that make a change in each step, as ``{("forest", "built"): 2000}``. Other changes
        keep their odds against staying.
    locked
        A layer's name or a raster. Cells where it is true or not zero never change.
    lags, directions
        Of the semivariograms to reproduce, as in `variograms`.

    Returns
    -------
    xarray.DataArray
        Class codes by ``realisation``, ``y`` and ``x``, with NaN where ``start`` has no data.
        With several steps, ``step`` (from 1) follows ``realisation``.

    Examples
    --------
    >>> maps = sb.landcover.simulate(fit, realisations=100, start="landuse_1991", seed=1)
    >>> maps.rio.to_raster("simulated.tif")  # a band for each realisation
    """
    count, steps = whole_number("realisations", realisations), whole_number("steps", steps)
    seed = secrets.randbits(63) if seed is None else whole_number("seed", seed, 0)
    scenario = Scenario(fit, start, amount, locked, Lags(lags, directions))
    grid, codes = scenario.grid, maps.code_table(scenario.classes)
    values = np.empty((count, steps, *grid.shape), codes.dtype)
    missed, draws = np.zeros((count, len(scenario.kinds)), bool), np.empty(count, int)
    began = shown = time.monotonic()
    for i, (draw, current, chances, rng) in enumerate(scenario.beginnings(seed, range(count))):
        for step in range(steps):
            if step:
                (chances,) = scenario.chances(current, [draw])
            annealer = Annealer(current, chances, scenario.pattern, rng)
            annealer.run()
            current, draws[i] = annealer.classes, draw
            missed[i] |= annealer.missed(_TOLERANCE)
            values[i, step] = codes[current[grid.window]]
            del annealer  # or two would be held at once
            done = i * steps + step + 1
            if progress and (done == count * steps or time.monotonic() > shown + 0.5):
                shown = time.monotonic()
                _show(done, count * steps, shown - began)

    if unpredicted := scenario.unpredicted.sum():
        warn(
            f"{unpredicted} cells lack a covariate, so they keep their class in the simulated "
            "maps. Fill the gaps and fit again to let them change."
        )
    if missed.any():
        names = [name for name, off in zip(scenario.names, missed.any(axis=0), strict=True) if off]
        warn(
            f"{missed.any(axis=1).sum()} of {count} realisations miss the amount or semivariograms "
            f"of {examples(names)} by over {_TOLERANCE:.0%}: the probabilities or locked cells do "
            "not leave room for the observed pattern. See sb.landcover.evaluate, and try fewer "
            "lags or an amount nearer the observed one.",
            FitWarning,
        )

    # Plain text and numbers, so that they survive netCDF and GeoTIFF.
    attrs = maps.legend_attribute(scenario.classes) | {
        "seed": str(seed),
        "lags": scenario.lags.count,
        "directions": " ".join(scenario.lags.directions),
        "conditions": scenario.digest,
    }
    if isinstance(start, str) and start in scenario.model.data:
        attrs["start"] = start
    result = lattice.layout_of(scenario.model.data, ("y", "x")).assign_coords(
        realisation=np.arange(count), step=np.arange(1, steps + 1), draw=("realisation", draws)
    )
    result["simulated"] = ("realisation", "step", "y", "x"), values, attrs
    result = result.squeeze("step", drop=True) if steps == 1 else result
    simulated = cells.like(result, scenario.model.axes)["simulated"]
    return simulated.rio.write_nodata(np.nan, encoded=True, inplace=True)


def _show(done: int, total: int, seconds: float) -> None:
    left = seconds * (total - done) / done
    state = f"about {left:.0f} s left" if done < total else f"in {seconds:.1f} s"
    line = f"Simulated {done} of {total} maps, {state}"
    print(f"\r{line:<60}", end="" if done < total else "\n", file=sys.stderr, flush=True)
