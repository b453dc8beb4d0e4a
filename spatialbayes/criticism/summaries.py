"""The table of posterior summaries, and convergence diagnostics for large fields."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array

_WORST_UNITS = 20


def diagnostics(values: Array, tail: bool = True) -> dict[str, Array]:
    """ArviZ's diagnostics of a (chain, draw, unit) array; NaN if it is too short."""
    chains, draws, units = values.shape
    values, blank = np.moveaxis(values, -1, 0).astype(float), np.full(units, np.nan)
    if draws < 4:
        return {"ess_bulk": blank, "ess_tail": blank, "r_hat": blank}
    halves = np.concatenate([values[..., : draws // 2], values[..., -(draws // 2) :]], axis=1)
    with np.errstate(all="ignore"):
        if draws < 8:  # ArviZ refuses such halves, unless it splits the chains itself
            ess, r_hat = array_stats.ess(values, method="bulk"), array_stats.rhat(values)
        else:
            folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
            scores = [_normal_scores(own) for own in (halves, folded)]
            bulk, spread = (array_stats.rhat(own, method="identity") for own in scores)
            ess = array_stats.ess(scores[0], method="identity")
            r_hat = np.where(spread > bulk, spread, bulk)
        return {
            "ess_bulk": ess,
            "ess_tail": array_stats.ess(values, method="tail", prob=0.05) if tail else blank,
            "r_hat": r_hat if chains > 1 else blank,
        }


def _normal_scores(values: Array) -> Array:
    """Of the ranks within each unit, along the first axis. ArviZ's take five times as long."""
    count = values.shape[1] * values.shape[2]
    by_half_rank = special.ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    scores = np.full((len(values), count), np.nan)
    for own, unit in zip(scores, values.reshape(scores.shape), strict=True):
        order = np.argsort(unit)
        if not np.isnan((ordered := unit[order])[-1]):
            edges = np.r_[0, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, count]  # of the ties
            own[order] = np.repeat(by_half_rank[edges[:-1] + edges[1:] + 1], np.diff(edges))
    return scores.reshape(values.shape)


def by_unit(variable: xr.DataArray) -> Array:
    values = variable.transpose("chain", "draw", ...).values
    return values.reshape(*values.shape[:2], -1)


def table(idata: xr.DataTree, specification: Specification) -> pd.DataFrame:
    """The model's parameters, then any variables that the user added to it."""
    posterior = idata.children["posterior"].to_dataset()
    names = [parameter.name for parameter in specification.parameters]
    hidden = {parameter.sampled for parameter in specification.parameters}
    hidden |= {*names, *specification.hidden, *(effect.name for effect in specification.effects)}
    names += [str(n) for n, v in posterior.items() if n not in hidden and v[0, 0].size <= 50]
    labels = []
    for name in names:
        axes = [
            posterior[dim].values for dim in posterior[name].dims if dim not in ("chain", "draw")
        ]
        labels += [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*axes)]
    values = np.concatenate([by_unit(posterior[name]) for name in names], axis=-1)
    pooled = values.reshape(-1, len(labels))
    lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
    columns = {"mean": pooled.mean(axis=0), "sd": pd.DataFrame(pooled).std().to_numpy()}
    columns |= {"median": median, "lower": lower, "upper": upper} | diagnostics(values)
    return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))


def worst_units(field: xr.DataArray) -> dict[str, Array]:
    """``diagnostics`` of the units that mix worst by two cheap measures taken on all of them."""
    values = by_unit(field)
    chains, draws, units = values.shape
    if units <= 2 * _WORST_UNITS or draws < 20:
        return diagnostics(values[..., : 2 * _WORST_UNITS], tail=False)
    between = np.empty((2, units))
    for start in range(0, units, 1000):
        part = values[:, : draws // 20 * 20, start : start + 1000].astype(float)
        means = part.reshape(chains, 20, -1, part.shape[-1]).mean(axis=2)
        halves = means.reshape(chains, 2, 10, -1).mean(axis=2)
        spread = np.maximum(part.var(axis=(0, 1)), 1e-300)
        between[:, start : start + 1000] = [m.var(axis=(0, 1)) / spread for m in (means, halves)]
    return diagnostics(
        values[..., np.unique(np.argsort(between, axis=1)[:, -_WORST_UNITS:])], tail=False
    )
