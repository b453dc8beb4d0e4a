"""Pacific cod over nine surveys: the index against sdmTMB's, and the speed against plain PyMC.

The arguments are any of: index, compare, textbook, scale.
"""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import spatialbayes as sb
from benchmarks import measuring
from spatialbayes.latent.families.tweedie import Tweedie
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.glmm.model import Glmm

FORMULA = "density ~ 0 + C(year) + z + I(z^2)"
VERSIONS = {
    "tweedie": {"family": "tweedie", "over_time": "independent"},
    "hurdle": {"family": "hurdle_gamma", "over_time": "independent"},
    "ar1": {"family": "tweedie", "over_time": "ar1"},
}


def table(name):
    frame = pd.read_csv(measuring.DATA / "pcod" / f"{name}.csv")
    return frame.assign(z=(np.log(frame["depth"]) - 5.155) / 0.445)


def model(version, tows=None, formula=FORMULA):
    data = sb.data.points(table("tows") if tows is None else tows, crs=32609)
    return sb.models.glmm(data, formula, field="matern32", time="year", **VERSIONS[version])


def fitted(version):
    fit, speed = measuring.ours(version, lambda: model(version))
    print(fit.summary().round(3).to_string(), fit.check(), sep="\n", flush=True)
    return fit, speed


def index(fit):
    path = measuring.DATA.parent / "reference" / "pcod.json"
    theirs = pd.DataFrame(json.loads(path.read_text())["tweedie"]["index"]).set_index("year")
    grid = sb.data.grid(table("grid"), crs=32609)
    found = fit.totals(new=grid, weights=4.0, scale="expected", draws=400).isel(region=0)
    low, high = np.quantile(found["draws"], [0.1, 0.9], axis=0)
    ours = found[["mean", "lower", "upper"]].to_dataframe()[["mean", "lower", "upper"]]
    ours["reference"], ours["inside_80"] = (
        theirs["est"],
        (low < theirs["est"]) & (theirs["est"] < high),
    )
    ours["width_ratio"] = (ours["upper"] - ours["lower"]) / (theirs["upr"] - theirs["lwr"])
    print(ours.round(2).to_string())
    print(f"Correlation of the logs {np.log(ours[['mean', 'reference']]).corr().iloc[0, 1]:.4f}")


def textbook(basis=(28, 24), **settings):
    """A non-centred Hilbert space approximation with as many modes, and our Tweedie density."""
    tows = table("tows")
    year, years = pd.factorize(tows["year"], sort=True)
    xy = (tows[["x", "y"]].to_numpy() - tows[["x", "y"]].to_numpy().mean(axis=0)) / 1000
    rows = [np.flatnonzero(year == k) for k in range(len(years))]
    tows, xy, year = (own[np.concatenate(rows)] for own in (tows.to_records(), xy, year))
    with pm.Model() as plain:
        length = pm.LogNormal("lengthscale", np.log(0.3 * 300 / 2.7), 1)
        sds = pm.HalfNormal("sds", 2.5, shape=2)
        process = pm.gp.HSGP(m=list(basis), c=1.15, cov_func=pm.gp.cov.Matern32(2, length))
        modes, amplitudes = process.prior_linearized(xy)
        modes = modes.eval()
        w = pm.Normal("w", shape=(1 + len(years), modes.shape[1])) * amplitudes
        parts = [modes[year == k] @ (sds[0] * w[0] + sds[1] * w[k + 1]) for k in range(len(years))]
        coef = pm.Normal("coef", 0, 5, shape=len(years) + 2)
        fixed = coef[year] + coef[-2] * tows["z"] + coef[-1] * tows["z"] ** 2
        shape = pt.stack([pm.LogNormal("dispersion", 2, 2.4), pm.Uniform("power", 1.01, 1.99)])
        y = np.array(tows["density"], float)
        pm.Potential("y", Tweedie.symbolic_density(fixed + pt.concatenate(parts), y, 0 * y, shape))
    names = ["coef", "sds", "lengthscale", "dispersion", "power"]
    return measuring.textbook(plain, names, **settings)


def scale(draws=60):
    """Short chains on data simulated at the fitted values, with ten times the tows or years."""
    rng, tows, grid = np.random.default_rng(0), table("tows"), table("grid")
    truth = {"coef": [3.1, -1.9, -1.6], "field_sd": 1.4, "time_field_sd": 1.2, "lengthscale": 7000}
    truth |= {"dispersion": 10, "power": 1.45}
    for name, count, years in (("as surveyed", 2143, 9), ("tows", 21430, 9), ("years", 21430, 90)):
        design = grid.sample(count, replace=True, random_state=0).reset_index(drop=True)
        design[["x", "y"]] += rng.uniform(-1000, 1000, (count, 2))
        design = design.assign(
            year=np.arange(count) % years, density=np.resize(tows["density"], count)
        )
        options = {
            "formula": "density ~ z + I(z^2)",
            "field": "matern32",
            "time": "year",
            "groups": [],
        }
        source = Glmm(
            sb.data.points(design, crs=32609),
            None,
            exposure=None,
            trials=None,
            lattice=[4000, 30000],
            **options,
            **VERSIONS["tweedie"],
        )
        source = SimulatedOnly(source)
        data, began = sb.simulate(source, truth, seed=1), time.process_time()
        own = sb.models.glmm(
            data, options["formula"], field="matern32", time="year", **VERSIONS["tweedie"]
        )
        built = time.process_time() - began
        fit = sb.fit(own, draws, tune=100, chains=1, seed=1, progress=False)
        stats = [fit.idata[group]["n_steps"] for group in ("sample_stats", "warmup_sample_stats")]
        each = fit._record["cpu_seconds"] / float(stats[0].sum() + stats[1].sum())
        held = sum(effect.field.size for effect in own._specification.effects) * 2 * 4 * 4000 / 1e9
        print(
            f"{name}: {built:.0f} CPU s to build, {1000 * each:.2f} ms a gradient, "
            f"{stats[0].mean():.0f} steps a draw, so "
            f"{built + 5000 * each * stats[0].mean():.0f} CPU s for a default run; peak "
            f"{measuring.peak_gigabytes():.1f} GB, to which its draws would add {held:.1f}",
            flush=True,
        )


class SimulatedOnly(SpatialModel):
    """A model that is never built, since simulation needs no pilot."""

    def __init__(self, specification):
        pm.Model.__init__(self, model=None)
        self._specification = specification


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    asked = sys.argv[1:] or ["index", "compare", "textbook", "scale"]
    if {"index", "compare", "textbook"} & set(asked):
        first, speed = fitted("tweedie")
        index(first)
    if "compare" in asked:
        print(
            sb.compare({"tweedie": first} | {name: fitted(name)[0] for name in ("hurdle", "ar1")})
        )
    if "textbook" in asked:
        print(f"Ratio {speed / textbook():.1f}")
    if "scale" in asked:
        scale()
