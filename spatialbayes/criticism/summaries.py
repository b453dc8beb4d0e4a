"""The table of posterior summaries, and convergence diagnostics for large fields."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array

_WORST_UNITS = 20


def diagnostics(values: Array, tail: bool = True) -> dict[str, Array]:
    """ArviZ's diagnostics of a (chain, draw, unit) array; NaN if it is too short."""
    chains, draws, units = values.shape
    values, blank = np.moveaxis(values, -1, 0).astype(float), np.full(units, np.nan)
    if draws < 4:
        return {"ess_bulk": blank, "ess_tail": blank, "r_hat": blank}
    with np.errstate(all="ignore"):
        return {
            "ess_bulk": array_stats.ess(values, method="bulk"),
            "ess_tail": array_stats.ess(values, method="tail", prob=0.05) if tail else blank,
            "r_hat": array_stats.rhat(values) if chains > 1 else blank,
        }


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
