"""LOO against refits of the worst, the median and the best predicted value, on simulated data.

A refit's density comes from its prediction, which shares no formula with LOO's, unless the value
has an effect of its own to integrate out.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import spatialbayes as sb
from benchmarks import calibration_cases, calibration_families, calibration_kriging
from benchmarks.loo_refits import error_of_log_mean
from spatialbayes.criticism.folds import Fold
from spatialbayes.inference import cross_validation
from spatialbayes.models.kriging import predict


def space_time():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.tile(rng.uniform(size=(12, 2)), (5, 1)), columns=["x", "y"])
    data = sb.data.points(table.assign(t=np.repeat(range(5), 12), z=rng.normal(size=60)), time="t")
    return data, partial(sb.models.kriging, formula="z ~ 1"), None


CASES = {"space_time": space_time}
CASES |= {name: calibration_cases.CASES[name] for name in ("cokriging", "deforestation")}
CASES |= {name: calibration_cases.CASES[name] for name in ("disaggregation", "within")}
CASES |= calibration_kriging.CASES | calibration_families.CASES


def check(name):
    data, make, priors = CASES[name]()
    source = make(data, priors=priors)
    sds = {} if priors else {"field_sd": 1.0, "noise_sd": 0.4}
    labels = source._specification.parameter_labels
    truth = {label: sd for label in labels for end, sd in sds.items() if label.endswith(end)}
    model = make(sb.simulate(source, truth, seed=1))
    # A given tune rules out a longer second run, which every refit would repeat.
    fit = sb.fit(model, tune=400, seed=1, cores=1, progress=False)
    loo = fit.loo()
    units = np.argsort(loo.elpd_i.values)[np.linspace(0, loo.n_data_points - 1, 3).astype(int)]
    own = fit.log_likelihood()["response"].values.reshape(4000, -1)[:, units]
    folds, columns = [Fold(str(u), np.array([u]), np.array([u])) for u in units], []
    passed = [fit.check().ok]
    for fold, refit in cross_validation.refitted(fit, folds, progress=False):
        columns.append(cross_validation.left_out_density(fit._specification, refit, fold.held[0]))
        passed.append(refit.check().ok)
    density = np.transpose(columns)
    gaps = loo.elpd_i.values[units] - logsumexp(density, axis=0) + np.log(len(density))
    z = gaps / np.hypot(error_of_log_mean(-own), error_of_log_mean(density))
    print(name, "gaps", gaps.round(3), "z", z.round(1), "k", loo.pareto_k.values[units].round(2))
    print(f"  {sum(passed)} of 4 fits pass their checks", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # An outlier's density rests on rare covariances, which a few representative ones would miss.
    predict.representatives = lambda marginal: 4000
    for name in sys.argv[1:] or CASES:
        check(name)
