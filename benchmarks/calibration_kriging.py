"""Calibration of nonstationary kriging, and of cokriging with separate ranges, at default priors.

It takes the arguments of `benchmarks.calibration`.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import spatialbayes as sb
from benchmarks.calibration_cases import sites


def kriging_varying():
    varying = {"field_sd": "~ w", "lengthscale": "~ x"}
    return sites(50), partial(sb.models.kriging, formula="z ~ a", varying=varying), None


def cokriging_separate():
    make = partial(sb.models.cokriging, formulas=["z ~ 1", "w ~ 1"], ranges="separate")
    return sites(20), make, None


CASES = {case.__name__: case for case in (kriging_varying, cokriging_separate)}

if __name__ == "__main__":
    from benchmarks import calibration  # here, so that it may import these cases in turn

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--out", type=Path, default="calibration")
    given = parser.parse_args()
    given.out.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", sb.DataWarning)
    calibration.CASES.update(CASES)
    for name in given.cases or CASES:
        calibration.run(name, given.count, given.out / f"{name}.jsonl")
    calibration.report(given.out)
