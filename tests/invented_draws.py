"""Fits whose draws are made without sampling, for checks that hold draw by draw."""

import numpy as np
import xarray as xr

import spatialbayes as sb
from spatialbayes.inference.simulation import values_from


def invented_fit(model, count=400, **given):
    """Draws from the prior, but with modest coefficients. The same model gets the same draws."""
    own, rng, rows = model._specification, np.random.default_rng(0), []
    for _ in range(count):
        values = values_from(own, {}, rng)[0]
        values |= {n: rng.normal(0.6, 0.1, v.shape) for n, v in values.items() if "coef" in n}
        rows.append(values | {e.name: e.draw(values, rng) for e in own.effects})
    draws = {name: np.array([row[name] for row in rows]) for name in rows[0]} | given
    posterior = xr.Dataset(
        {
            name: (["chain", "draw", *(f"{name}_{k}" for k in range(v.ndim - 1))], v[None])
            for name, v in draws.items()
        },
        {"chain": [0], "draw": np.arange(count)},
    )
    never = xr.DataArray(np.zeros((1, count), bool), posterior.coords, ["chain", "draw"])
    energy = never + rng.normal(size=count)
    stats = xr.Dataset({"diverging": never, "maxdepth_reached": never, "energy": energy})
    tree = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
    return sb.Fit(tree, own, {"interrupted": False}, model)
