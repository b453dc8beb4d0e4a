"""LOO against exact refits of ten observations, spread from the worst predicted to the best."""

import sys
import warnings

import numpy as np
from scipy.special import logsumexp

import spatialbayes as sb
from benchmarks import landscapes, measuring
from spatialbayes.criticism import summaries
from spatialbayes.criticism.folds import Fold
from spatialbayes.inference import cross_validation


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
    found = {"plain": [], "integrated": []}
    folds = [Fold(str(unit), np.array([unit]), np.array([unit])) for unit in units]
    for fold, refit in cross_validation.refitted(fit, folds, progress=False):
        (scored,), reduced = whole.scored, refit._specification
        surface = reduced.surface(scored.target, reduced.data, refit._draws)
        # The plain average shares no code with LOO, but few of its draws come near an outlier.
        found["plain"].append(
            scored.blocks(surface)(fold.held).log_density(scored.y[fold.held])[:, 0]
        )
        found["integrated"].append(cross_validation.left_out_density(whole, refit, fold.held[0]))
    for way, columns in found.items():
        density = np.transpose(columns)
        gaps = loo.elpd_i.values[units] - logsumexp(density, axis=0) + np.log(len(density))
        z = gaps / np.hypot(own_error, error_of_log_mean(density))
        print(name, way, "gaps", gaps.round(3), "z", z.round(1), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.FitWarning)
    for name in sys.argv[1:] or MODELS:
        check(name)
