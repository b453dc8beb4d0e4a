"""Simulated maps against their targets, and against a later map."""

import json

import numpy as np
import xarray as xr
from scipy import stats

from spatialbayes.data.read.rasters import Raster
from spatialbayes.errors import DataError
from spatialbayes.fitting.fits import Fit
from spatialbayes.landcover.change import indicators
from spatialbayes.landcover.change.maps import Stack
from spatialbayes.landcover.change.scenarios import Amount, Period, Scenario
from spatialbayes.landcover.change.semivariograms import CURVES, Lags
from spatialbayes.numerics import Array

_AGREEMENT = ("hits", "misses", "false_alarms", "wrong_hits", "figure_of_merit", "random_merit")


def evaluate(
    maps: xr.DataArray,
    fit: Fit,
    observed: Raster | None = None,
    *,
    start: Raster | None = None,
    amount: Amount | None = None,
    locked: Raster | None = None,
    variograms_of: Period | None = None,
) -> xr.Dataset:
    """How well simulated maps reproduce their targets, and how well they predict a later map.

    Parameters
    ----------
    maps, fit
        The result of `simulate`, or some of its realisations, and the fit that it was given.
    observed
        The true map at the last step, as a layer's name or a raster.
    start, amount, locked, variograms_of
        As they were given to `simulate`. Layers named in the first and last are remembered.

    Returns
    -------
    xarray.Dataset
        Each change is an ``indicator``. Several steps are pooled, each from the map before it.

        - ``cells`` and ``expected_cells``: how many made the change, in each realisation.
        - ``rank_correlation``: Spearman's, of each cell's simulated frequency and its probability.
          It rises with the number of realisations, slowly for a rare change.
        - ``semivariance`` and ``target``: as in `variograms`, the means over realisations.
        - ``variogram_error``: each realisation's largest gap from a direct or cross target, over
          the sill. ``independent_error`` is that of cells drawn independently.
        - With ``observed``, by realisation: ``hits``, ``misses``, ``false_alarms``, ``wrong_hits``,
          ``figure_of_merit`` (hits over the sum of those four), and ``random_merit``, its value if
          the same amounts of change fell at random on the unlocked cells of each class.

    Examples
    --------
    >>> maps = sb.landcover.simulate(fit, start="landuse_1991")
    >>> scores = sb.landcover.evaluate(maps, fit, "landuse_1999")
    >>> scores[["figure_of_merit", "random_merit"]].mean()
    """
    stack = _simulated(maps)
    lags = Lags(int(maps.attrs["lags"]), maps.attrs["directions"].split())
    start = maps.attrs.get("start") if start is None else start
    if variograms_of is None:
        variograms_of = json.loads(maps.attrs.get("variograms_of", "null"))
    scenario = Scenario(fit, start, amount, locked, lags, variograms_of)
    if scenario.digest != maps.attrs["conditions"]:
        raise DataError(
            "The maps were simulated under other conditions. Pass the same fit, start, amount, "
            "locked and variograms_of as to `simulate`."
        )
    if stack.grid.transform != scenario.grid.transform or stack.grid.shape != scenario.grid.shape:
        raise DataError("The maps were cropped or resampled. Evaluate them on the fit's grid.")
    truth = None if observed is None else scenario.read(observed, "observed")
    if truth is not None and truth.ndim == 3:
        raise DataError("observed must be a map of class codes. Take each cell's likeliest class.")

    (count, steps), (earlier, later) = stack.shape, scenario.kinds.T
    frequency, probability = np.zeros((2, *scenario.locked.shape, len(later)), np.float32)
    cells, expected, error, independent = np.zeros((4, count, len(later)))
    semivariance, target = np.zeros((2, *scenario.pattern.semivariances.shape))
    agreement, numbers = np.empty((count, len(_AGREEMENT))), stack.maps["realisation"].values
    initial_states = scenario.initial_states(int(maps.attrs["seed"]), numbers.tolist())
    for i, (draw, first, chances, rng) in enumerate(initial_states):
        before = first
        for step in range(steps):
            if step:
                (chances,) = scenario.chances(before, [draw])
            after, eligible = stack[i, step], before[..., None] == earlier
            made, chance = eligible & (after[..., None] == later), eligible * chances[..., later]
            frequency += made
            probability += chance
            amounts = chance.sum(axis=(0, 1), dtype=float)
            cells[i] += made.sum(axis=(0, 1))
            expected[i] += amounts

            shares = amounts / np.count_nonzero(before >= 0)
            wanted, found = scenario.pattern.at(shares), scenario.measure(before, after)[0]
            unannealed = scenario.measure(before, _independent(before, chances, rng))[0]
            semivariance += found / (count * steps)
            target += wanted / (count * steps)
            error[i] = np.fmax(error[i], _largest(found - wanted, shares))
            independent[i] = np.fmax(independent[i], _largest(unannealed - wanted, shares))
            before = after
        if truth is not None:
            agreement[i] = _agreement(first, before, truth, scenario.locked)

    each = "realisation", "indicator"
    correlations = [_spearman(frequency[..., k], probability[..., k]) for k in range(len(later))]
    result = lags.table(scenario.grid, scenario.names).assign_coords(realisation=numbers)
    result = result.assign(
        cells=(each, cells.astype(int)),
        expected_cells=(each, expected),
        rank_correlation=("indicator", correlations),
        semivariance=(CURVES, lags.curves(semivariance)),
        target=(CURVES, lags.curves(target)),
        variogram_error=(each, error),
        independent_error=(each, independent),
    )
    for k, name in enumerate(_AGREEMENT if truth is not None else ()):
        result[name] = "realisation", agreement[:, k].astype(int if k < 4 else float)
    return result


def _simulated(maps: xr.DataArray) -> Stack:
    """The maps by realisation and step."""
    if not (
        isinstance(maps, xr.DataArray)
        and {"seed", "lags", "directions", "conditions"} <= set(maps.attrs)
        and "realisation" in maps.coords
    ):
        raise DataError("Pass the maps that sb.landcover.simulate returned, with their attrs.")
    for dim in ("realisation", "step"):
        maps = maps if dim in maps.dims else maps.expand_dims(dim)
    if "step" in maps.coords and list(maps["step"]) != list(range(1, maps.sizes["step"] + 1)):
        raise DataError(
            "Each step is judged from the one before, so none may be skipped. To stop at the "
            "second, pass maps.sel(step=[1, 2])."
        )
    return Stack(maps.transpose("realisation", "step", ...))


def _independent(before: Array, chances: Array, rng: np.random.Generator) -> Array:
    passed = (chances.cumsum(axis=-1) <= rng.random((*before.shape, 1))).sum(axis=-1)
    return np.where(passed < chances.shape[-1], passed, before)


def _largest(gaps: Array, shares: Array) -> Array:
    scales = indicators.scales(shares)
    relative = np.abs(np.nan_to_num(gaps)) / np.where(scales > 0, scales, np.inf)
    return np.asarray(relative.max(axis=(0, 2)))


def _spearman(frequency: Array, probability: Array) -> float:
    """Over the cells that could make the change."""
    pair = frequency[probability > 0], probability[probability > 0]
    if not all(values.size and np.ptp(values) for values in pair):
        return np.nan
    return float(stats.spearmanr(*pair).statistic)


def _agreement(start: Array, simulated: Array, observed: Array, locked: Array) -> list[float]:
    """The values named in `_AGREEMENT`, over the cells that have data in all three maps."""
    known = (start >= 0) & (observed >= 0) & (simulated >= 0)
    if not known.any():
        raise DataError("observed has no data where the simulated maps do. Check its extent.")
    size = int(max(start.max(), simulated.max(), observed.max())) + 1
    shape = 2, size, size, size
    index = np.ravel_multi_index([a[known] for a in (locked, start, simulated, observed)], shape)
    table = np.bincount(index, minlength=np.prod(shape)).reshape(shape)
    # At random, the simulated class is independent of the observed one, given the start.
    total = np.maximum(table.sum(axis=(2, 3), keepdims=True), 1)
    random = table.sum(axis=3, keepdims=True) * table.sum(axis=2, keepdims=True) / total
    was, said, became = np.indices(shape[1:])
    outcomes = (
        (became != was) & (said == became),
        (became != was) & (said == was),
        (became == was) & (said != was),
        (became != was) & (said != was) & (said != became),
    )
    counts, by_chance = ([float(t[:, kind].sum()) for kind in outcomes] for t in (table, random))
    return [*counts, *(c[0] / sum(c) if any(c) else np.nan for c in (counts, by_chance))]
