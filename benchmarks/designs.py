"""Small simulated designs on areas, a grid and points, with a response for every family."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import spatialbayes as sb

OPTIONS = {"binomial": {"trials": 12}, "beta_binomial": {"trials": 12}}
TERMS = {
    "smooth": {"formula": "~ s(a, k=4)"},
    "group": {"formula": "~ a + (1 | g)"},
    "group_slopes": {"formula": "~ a + (1 + a | g)"},
    "field_slope": {"formula": "~ field(a)"},
    "time": {"time": "year"},
    "random_walk": {"time": "year", "over_time": "random_walk"},
    "anisotropy": {"anisotropy": True},
    "site_effect": {"site_effect": True},
    "component_intercepts": {"component_intercepts": True},
}


def responses(rng, size):
    counts, amounts = rng.poisson(2, size), rng.gamma(3, 1, size)
    found = dict.fromkeys(["gamma", "lognormal", "gaussian", "student"], amounts)
    found |= dict.fromkeys(["tweedie", "hurdle_gamma", "hurdle_lognormal"], amounts * (counts > 1))
    names = ["poisson", "negative_binomial", "zero_inflated_poisson", "hurdle_negative_binomial"]
    found |= dict.fromkeys([*names, "binomial", "beta_binomial"], counts)
    return found | {"beta": rng.beta(3, 4, size), "ordinal": np.arange(size) % 3}


def design(support, side=5, years=1, seed=0):
    """``side`` by ``side`` places, in two components, each seen in some years."""
    rng, places = np.random.default_rng(seed), side * side
    x, y = np.divmod(np.arange(places), side)
    x, size = x + (x > 1), places * years
    table = pd.DataFrame(
        responses(rng, size) | {"a": rng.normal(size=size), "g": rng.permutation(size) % 6}
    )
    table = table.assign(
        year=np.repeat(np.arange(years), places) + 2001, se=rng.uniform(0.3, 1, size)
    )
    if support == "points":
        return sb.data.points(
            table.assign(x=rng.uniform(0, side, size), y=rng.uniform(0, side, size))
        )
    if support == "areas":
        areas = sb.data.areas(
            gpd.GeoDataFrame({"id": range(places)}, geometry=shapely.box(x, y, x + 1, y + 1)),
            id="id",
        )
        return sb.data.join(
            areas, table.assign(id=np.arange(size) % places), "id", several=years > 1
        )
    cells = table.assign(x=np.tile(x, years) + 0.5, y=np.tile(y, years) + 0.5)
    data = cells.set_index(["year", "y", "x"]).to_xarray()
    return data if years > 1 else data.isel(year=0, drop=True)


def glmm(data, family="poisson", formula="~ a", **options):
    return sb.models.glmm(data, f"{family} {formula}", family, **OPTIONS.get(family, {}) | options)
