"""Realisations of later maps."""

import copy
import json
import secrets
import sys
import time
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from spatialbayes.data.geometry import cells, lattice
from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import FitWarning, examples, warn, whole_number
from spatialbayes.fitting.fits import Fit
from spatialbayes.inference.parallel import executors, locks
from spatialbayes.inference.parallel.executors import Executor
from spatialbayes.landcover.change import maps
from spatialbayes.landcover.change.annealing import Annealer
from spatialbayes.landcover.change.scenarios import Amount, Period, Scenario
from spatialbayes.landcover.change.semivariograms import AXES, Lags
from spatialbayes.numerics import Array

_TOLERANCE = 0.1
_MOST_JOBS = 200

type _Period = tuple[int, Array, Array]  # the posterior draw, the map, and the changes it misses


def simulate(
    fit: Fit,
    realisations: int = 100,
    start: Raster | None = None,
    seed: int | None = None,
    *,
    steps: int = 1,
    amount: Amount | None = None,
    locked: Raster | None = None,
    variograms_of: Period | None = None,
    lags: int = 8,
    directions: Sequence[str] = AXES,
    progress: bool = True,
    executor: Executor = None,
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
    variograms_of
        The earlier and later map of another period, each given like ``start``. The changes then
        have that period's semivariograms, scaled to the amounts that the fit or ``amount`` gives.
    lags, directions
        Of the semivariograms to reproduce, as in `variograms`.
    executor
        A ``concurrent.futures.Executor`` or a dask ``Client`` to run the realisations on.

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
    executors.require(executor)
    scenario = Scenario(fit, start, amount, locked, Lags(lags, directions), variograms_of)
    grid, codes = scenario.grid, maps.code_table(scenario.classes)
    values = np.empty((count, steps, *grid.shape), codes.dtype)
    missed, draws = np.zeros((count, len(scenario.kinds)), bool), np.empty(count, int)
    began = shown = time.monotonic()
    if executor is None:
        periods = _periods(scenario, seed, steps, range(count))
    else:
        periods = _gathered(scenario, seed, steps, count, executor)
    for done, (draw, classes, off) in enumerate(periods, 1):
        i, step = divmod(done - 1, steps)
        values[i, step], draws[i] = codes[classes], draw
        missed[i] |= off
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
    if variograms_of and all(
        isinstance(n, str) and n in scenario.model.data for n in variograms_of
    ):
        attrs["variograms_of"] = json.dumps(list(variograms_of))
    result = lattice.layout_of(scenario.model.data, ("y", "x")).assign_coords(
        realisation=np.arange(count), step=np.arange(1, steps + 1), draw=("realisation", draws)
    )
    result["simulated"] = ("realisation", "step", "y", "x"), values, attrs
    result = result.squeeze("step", drop=True) if steps == 1 else result
    simulated = cells.like(result, scenario.model.axes)["simulated"]
    return simulated.rio.write_nodata(np.nan, encoded=True, inplace=True)


def _periods(scenario: Scenario, seed: int, steps: int, numbers: range) -> Iterator[_Period]:
    """Each step of each of these realisations."""
    for draw, current, chances, rng in scenario.initial_states(seed, numbers):
        for step in range(steps):
            if step:
                (chances,) = scenario.chances(current, [draw])
            with locks.released():
                annealer = Annealer(current, chances, scenario.pattern, rng)
                annealer.run()
            current, missed = annealer.classes, annealer.missed(_TOLERANCE)
            del annealer  # or two would be held at once
            yield draw, current[scenario.grid.window], missed


def _gathered(
    scenario: Scenario, seed: int, steps: int, count: int, executor: Executor
) -> Iterator[_Period]:
    size = -(-count // _MOST_JOBS)
    jobs = [range(count)[first : first + size] for first in range(0, count, size)]
    for periods, unpredicted in executors.run(_job, (scenario, seed, steps), jobs, executor):
        scenario.unpredicted.flat[unpredicted] = True
        yield from periods


def _job(common: tuple[Scenario, int, int], numbers: range) -> tuple[list[_Period], Array]:
    scenario = copy.copy(common[0])  # threads share the original
    scenario.unpredicted = np.zeros_like(scenario.locked)
    periods = list(_periods(scenario, *common[1:], numbers))
    return periods, np.flatnonzero(scenario.unpredicted)


def _show(done: int, total: int, seconds: float) -> None:
    left = seconds * (total - done) / done
    state = f"about {left:.0f} s left" if done < total else f"in {seconds:.1f} s"
    line = f"Simulated {done} of {total} maps, {state}"
    print(f"\r{line:<60}", end="" if done < total else "\n", file=sys.stderr, flush=True)
