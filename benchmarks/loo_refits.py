"""LOO against exact refits of ten observations, spread from the worst predicted to the best."""

import sys
import warnings

import numpy as np
from scipy.special import logsumexp

import spatialbayes as sb
from benchmarks import landscapes, measuring
from spatialbayes.criticism import summaries
from spatialbayes.criticism.folds import Fold
from spatialbayes.inference import refits


def meuse():
    data = sb.data.points(measuring.DATA / "meuse" / "points.csv")
    return sb.models.kriging(data.assign(log_zinc=np.log(data["zinc"])), "log_zinc ~ sqrt(dist)")


MODELS = {
    "kriging": meuse,
    "car": lambda: sb.models.car_regression(
        sb.datasets.load("wheat").isel(x=slice(10)), "yield ~ row"
    ),
    "bym2": lambda: sb.models.glmm(
        sb.datasets.load("nc_sids"), "SID74 ~ I(NWBIR74 / BIR74)", exposure="BIR74"
    ),
    "birds": lambda: sb.models.glmm(
        sb.data.points(measuring.DATA / "pa_birds" / "routes.csv"), "BTNW ~ forest"
    ),
    "two_stage": lambda: sb.models.two_stage(
        landscapes.province(1652, 50), **landscapes.FORMULAS, trials=16
    ),
}


def error_of_log_mean(log_values):
    """The Monte Carlo error of log(mean(exp(values))), for four chains end to end."""
    ratios = np.exp(log_values - logsumexp(log_values, axis=0)) * len(log_values)
    ess = summaries.diagnostics(ratios.reshape(4, -1, ratios.shape[1]))["ess_bulk"]
    return ratios.std(axis=0) / np.sqrt(ess)


def check(name):
    fit = sb.fit(MODELS[name](), seed=1, progress=False)
    loo, whole = fit.loo(), fit._specification
    units = np.argsort(loo.elpd_i.values)[np.linspace(0, loo.n_data_points - 1, 10).astype(int)]
    own_error = error_of_log_mean(
        -fit.log_likelihood()["response"].values.reshape(4000, -1)[:, units]
    )
    exact, errors = [], []
    for fold, refit in refits.refitted(
        fit, [Fold(str(u), np.array([u]), np.array([u])) for u in units], False
    ):
        (scored,) = whole.scored
        surface = refit._specification.surface(
            scored.target, refit._specification.data, refit._draws
        )
        density = scored.blocks(surface)(fold.held).log_density(scored.y[fold.held])
        exact.append(logsumexp(density) - np.log(len(density)))
        errors.append(error_of_log_mean(density)[0])
    gaps = loo.elpd_i.values[units] - exact
    z = gaps / np.hypot(own_error, errors)
    print(name, "gaps", gaps.round(3), "z", z.round(1), "k", loo.pareto_k.values[units].round(2))
    print(
        f"{name}: largest gap {np.abs(gaps).max():.3f}, largest |z| {np.abs(z).max():.1f}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.FitWarning)
    for name in sys.argv[1:] or MODELS:
        check(name)
