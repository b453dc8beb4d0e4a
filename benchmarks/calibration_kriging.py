"""Nonstationary kriging, and cokriging with separate ranges, at the default priors."""

from functools import partial

import spatialbayes as sb
from benchmarks.calibration_cases import sites


def kriging_varying():
    varying = {"field_sd": "~ w", "lengthscale": "~ x"}
    return sites(50), partial(sb.models.kriging, formula="z ~ a", varying=varying), None


def cokriging_separate():
    make = partial(sb.models.cokriging, formulas=["z ~ 1", "w ~ 1"], ranges="separate")
    return sites(20), make, None


CASES = {case.__name__: case for case in (kriging_varying, cokriging_separate)}
