"""Fits to simulated soft maps, against fits to their likeliest classes. Give a number of maps."""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special

import spatialbayes as sb

CLASSES = {"forest": 1, "farm": 2}
TRUTH = {
    "forest_to_farm_coef[Intercept]": -1.5,
    "forest_to_farm_coef[access]": 1.0,
    "farm_to_forest_coef[Intercept]": -2.0,
    "farm_to_forest_coef[access]": -0.5,
}


def simulated(side=60, seed=0, separation=2.5, persistence=0.0, clumps=0.0):
    """True maps ``old`` and ``new``, and a classifier's ``soft_`` and ``likeliest_`` ones of each.

    It sees one band, in which the classes are ``separation`` sds apart, and is calibrated. Its
    errors have correlation ``persistence`` between dates. ``clumps`` is the size of changes.
    """
    rng = np.random.default_rng(seed)

    def field(scale):
        values = ndimage.gaussian_filter(rng.normal(size=(side, side)), scale, mode="wrap")
        return (values - values.mean()) / values.std() if scale else values

    access, (a, b, c, d) = field(4), TRUTH.values()
    old = special.ndtr(field(2)) < special.expit(access - 0.4)  # farms are where access is good
    logits = np.where(old, c + d * access, a + b * access)
    new = old ^ (special.ndtr(field(clumps)) < special.expit(logits))
    first = field(0)
    errors = first, persistence * first + np.sqrt(1 - persistence**2) * field(0)
    layers = {"access": (("y", "x"), access)}
    for name, farm, error in zip(("old", "new"), (old, new), errors, strict=True):
        band = separation * (farm - 0.5) + error
        chance = special.expit(separation * band + special.logit(farm.mean()))
        layers[name] = ("y", "x"), 1.0 + farm
        layers[f"likeliest_{name}"] = ("y", "x"), 1.0 + (chance > 0.5)
        layers[f"soft_{name}"] = ("class", "y", "x"), np.array([1 - chance, chance])
    axis = np.arange(side) + 0.5
    return xr.Dataset(layers, {"class": list(CLASSES), "y": axis, "x": axis})


def scores(seed, kind, **options):
    data = simulated(seed=seed, **options)
    model = sb.models.transitions(data, f"{kind}_old", f"{kind}_new", "access", classes=CLASSES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.FitWarning)
        fit = sb.fit(model, seed=seed, chains=2, draws=300, tune=200, cores=1, progress=False)
    table = fit.summary().loc[list(TRUTH)]
    error = table["mean"] - list(TRUTH.values())
    held = pd.Series(TRUTH).between(table["lower"], table["upper"])
    warned = kind == "soft" and fit.check()["soft maps"].status == "warn"
    return pd.DataFrame({"bias": error, "sd": table["sd"], "held": held, "warned": warned})


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    for kind, persistence, maps in (
        ("soft", 0.0, count),
        ("likeliest", 0.0, count // 4),
        ("soft", 0.5, count // 4),
        ("likeliest", 0.5, count // 4),
    ):
        tables = [scores(seed, kind, persistence=persistence) for seed in range(maps)]
        print(f"{kind}, persistence {persistence}, {maps} maps")
        print(pd.concat(tables).groupby(level=0, sort=False).mean().round(2), flush=True)
