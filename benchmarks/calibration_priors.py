"""Calibration cases for the penalised-complexity priors and the heavy-tailed ones on slopes."""

from functools import partial

import numpy as np

import spatialbayes as sb
from benchmarks import landscapes
from benchmarks.calibration_cases import grid, normal, sites
from spatialbayes import Prior

SD = Prior("PC", above=1, probability=0.05)
RANGE = Prior("PC", below=0.15, probability=0.05)


def pc_bym2():
    priors = {"coef_at_mean": normal(2, 0.5), "coef": normal(0, 0.4), "field_sd": SD}
    priors |= {"spatial_share": Prior("PC", below=0.5, probability=2 / 3)}
    return grid(7), partial(sb.models.glmm, formula="z ~ a", field="bym2"), priors


def pc_kriging():
    priors = {"field_sd": SD, "noise_sd": SD, "range": RANGE}
    return sites(40), partial(sb.models.kriging, formula="z ~ a"), priors


def pc_points():
    priors = {"coef_at_mean": normal(1.5, 0.5), "coef": normal(0, 0.4)}
    priors |= {"field_sd": SD, "range": RANGE}
    return sites(40), partial(sb.models.glmm, formula="z ~ a"), priors


def slopes(prior):
    rng, mask = np.random.default_rng(0), np.ones((7, 7), bool)
    layers = {f"v{k}": rng.normal(0, 1 + k / 4, mask.shape) for k in range(6)}
    data = landscapes.on_grid(mask, **layers, z=rng.normal(size=mask.shape))
    formula = "z ~ " + " + ".join(layers)
    make = partial(sb.models.glmm, formula=formula, family="gaussian", field=None)
    return data, make, {"coef": prior}


def horseshoe():
    return slopes(Prior("Horseshoe", scale=0.1, slab=2))


def student_t():
    return slopes(Prior("StudentT", nu=3, mu=0, sigma=0.2))


CASES = {case.__name__: case for case in (pc_bym2, pc_kriging, pc_points, horseshoe, student_t)}
