"""Point models against textbook PyMC with the same priors. `large` fits 5,000 simulated counts."""

import sys

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import spatialbayes as sb
from benchmarks import measuring, surveys


def textbook_parts(fit, covariates):
    """The trend on standardised covariates, and the process's sd and correlation matrix."""
    places = np.c_[fit.data["x"], fit.data["y"]]
    at_mean, priors = fit.priors["coef_at_mean"].parameters, fit.priors
    x = np.column_stack([np.ones(len(places)), *((c - c.mean()) / c.std() for c in covariates)])
    widths = [at_mean["sigma"], *[at_mean["sigma"] / 2] * len(covariates)]
    coef = pm.Normal("coef", np.eye(len(widths))[0] * at_mean["mu"], widths)
    sd = pm.HalfNormal("field_sd", **priors["field_sd"].parameters)
    length = pm.LogNormal("lengthscale", **priors["lengthscale"].parameters)
    return x @ coef, sd, pm.math.exp(-cdist(places, places) / length)


def meuse():
    data = sb.data.points(measuring.DATA / "meuse" / "points.csv")
    data["log_zinc"] = np.log(data["zinc"])
    sb.models.kriging(data, "log_zinc ~ 1")  # loads numba's kernels, which is compilation
    fit, ours = measuring.ours("meuse", lambda: sb.models.kriging(data, "log_zinc ~ sqrt(dist)"))
    with pm.Model() as model:
        trend, sd, correlation = textbook_parts(fit, [np.sqrt(data["dist"].values)])
        noise = pm.HalfNormal("noise_sd", **fit.priors["noise_sd"].parameters)
        covariance = sd**2 * correlation + noise**2 * np.eye(155)
        pm.MvNormal("y", trend, covariance, observed=data["log_zinc"].values)
    names = ["coef", "field_sd", "noise_sd", "lengthscale"]
    print(f"ratio: {ours / measuring.textbook(model, names):.1f}")


def counts(name, file, response, covariates, exposure=None):
    data = sb.data.points(measuring.DATA / name / file)
    formula = f"{response} ~ {' + '.join(covariates) or 1}"
    sb.models.glmm(data, f"{response} ~ 1", exposure=exposure)  # as above
    fit, ours = measuring.ours(name, lambda: sb.models.glmm(data, formula, exposure=exposure))
    size = data.sizes["site"]
    with pm.Model() as model:
        trend, sd, correlation = textbook_parts(fit, [data[c].values for c in covariates])
        root = pm.math.cholesky(correlation + 1e-6 * np.eye(size))
        rate = pm.math.exp(trend + sd * root @ pm.Normal("z", shape=size))
        pm.Poisson(
            "y", rate * (data[exposure].values if exposure else 1), observed=data[response].values
        )
    # On rongelap nearly every trajectory takes 1,023 steps, so a full run would take hours.
    short = {"chains": 2, "tune": 100, "draws": 50} if exposure else {}
    print(
        "ratio: "
        f"{ours / measuring.textbook(model, ['coef', 'field_sd', 'lengthscale'], **short):.1f}"
    )


def large():
    data, truth = surveys.counts(5000)
    fit, _ = measuring.ours("5,000 counts", lambda: sb.models.glmm(data, "count ~ forest"))
    print(fit.summary().assign(truth=truth).round(3).to_string(), fit.check(), sep="\n")
    print(f"{measuring.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    if "large" in sys.argv:
        large()
    else:
        meuse()
        counts("pa_birds", "routes.csv", "BTNW", ["forest"])
        counts("rongelap", "points.csv", "count", [], "time")
