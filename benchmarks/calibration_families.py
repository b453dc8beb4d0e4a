"""Designs that pair each family of `glmm` with a term or option, for calibration and LOO refits.

Slopes and the sds of effects get priors that keep simulated data plausible. The families' own
parameters but the cutpoints, the ranges and the correlations keep their defaults.
"""

from functools import partial

import numpy as np

import spatialbayes as sb
from benchmarks import designs
from benchmarks.calibration_cases import normal
from spatialbayes import Prior
from spatialbayes.models.base import SpatialModel
from spatialbayes.models.glmm.model import Glmm


def _narrow(make, data, level=1.0):
    own, priors = make(data)._specification, {}
    for parameter in own.parameters:
        name = parameter.name
        if name.endswith("coef"):
            priors[f"{name}_at_mean"] = normal(level * ("presence" not in name), 0.5)
            priors |= {name: normal(0, 0.4)} if parameter.shape[0] > 1 else {}
        elif "_sd" in name and not name.endswith("noise_sd"):
            priors[name] = Prior("HalfNormal", sigma=0.6)
        elif name == "cutpoint":
            priors["cutpoint_gap"] = Prior("Gamma", alpha=8, beta=5)
    return data, make, priors


def _glmm(family, support, side=8, years=1, level=1.0, **options):
    make = partial(designs.glmm, family=family, **options)
    return lambda: _narrow(make, designs.design(support, side, years), level)


def _censored(family, limit, **options):
    """Values below the limit are known only to be so."""

    def make(data, **priors):
        y = data[family]
        data = data.assign(low=y.where(y >= limit, 0), high=y.where(~(y < limit), options["top"]))
        return designs.glmm(data, family, censored=("low", "high"), **options["terms"], **priors)

    years = 3 if "time" in options["terms"] else 1
    return lambda: _narrow(make, designs.design("areas", 8 if years == 1 else 5, years))


def joint():
    data = designs.design("areas", 7)
    data["gaussian"] = data["gaussian"].where(np.arange(49) % 5 > 0)
    formulas, families = ["poisson ~ a", "gaussian ~ 1"], ["poisson", "gaussian"]
    return _narrow(partial(sb.models.joint, formulas=formulas, families=families), data)


def _lattice(family, side, years=1, lattice=(0.8, 4.0), **options):
    """The factory would choose a lattice for each data set, and so another prior."""
    options = {"formula": f"{family} ~ a", "family": family, "time": None, "groups": []} | options
    options |= {"field": "matern32", "spacing": lattice[0], "lattice": list(lattice)}

    def make(data, priors=None):
        return SpatialModel(Glmm(data, priors, exposure=None, trials=None, **options))

    return lambda: _narrow(make, designs.design("points", side, years))


def large_survey():
    """Enough counts, and priors firm enough, for the serial root."""
    data, make, priors = _lattice("poisson", 16, 4, (1.0, 5.0), time="year")()
    medians = {"field_sd": 0.9, "time_field_sd": 0.8, "lengthscale": 1.2}
    priors |= {name: Prior("LogNormal", mu=np.log(at), sigma=0.15) for name, at in medians.items()}
    return data, make, priors | {"coef_at_mean": normal(2, 0.3)}


def large_survey_vanishing():
    """Its lasting field may vanish."""
    data, make, priors = large_survey()
    return data, make, priors | {"field_sd": Prior("HalfNormal", sigma=0.5)}


CASES = {
    "large_survey": large_survey,
    "large_survey_vanishing": large_survey_vanishing,
    "tweedie_time": _lattice("tweedie", 6, 3, time="year"),
    "random_walk": _lattice("negative_binomial", 6, 3, time="year", over_time="random_walk"),
    "gamma_anisotropy": _lattice("gamma", 8, anisotropy=True),
    "beta_group_slopes": _glmm("beta", "grid", level=0, formula="~ a + (1 + a | g)"),
    "beta_binomial_components": _glmm("beta_binomial", "areas", level=0, component_intercepts=True),
    "student_field_slope": _glmm("student", "areas", formula="~ field(a)"),
    "known_sd": _glmm("gaussian", "areas", known_sd="se"),
    "hurdle_gamma": _glmm("hurdle_gamma", "grid"),
    "hurdle_lognormal": _glmm("hurdle_lognormal", "points"),
    "hurdle_negative_binomial": _glmm("hurdle_negative_binomial", "areas"),
    "ordinal_points": _glmm("ordinal", "points"),
    "zero_inflated_points": _glmm("zero_inflated_poisson", "points"),
    "lognormal_censored": _censored("lognormal", 1.5, top=1.5, terms={}),
    "bym2_time_censored": _censored("poisson", 2, top=1, terms={"time": "year", "field": "bym2"}),
    "joint": joint,
}
