"""Everyday regressions on real data, at the defaults: do they converge, and how soon?"""

import sys
import time
import warnings

import numpy as np

import spatialbayes as sb
from benchmarks import measuring
from benchmarks.measuring import DATA

SUPPRESSED = {None: (0, 9)}
WARBLERS = ["AMRE", "BLBW", "BTBW", "BTNW", "HOWA", "MAWA"]


def georgia():
    return sb.data.areas(DATA / "georgia" / "counties.gpkg", id="GEOID")


def suppressed():
    formula, exposure = "`deaths.female` ~ ICE", "pop.at.risk.female"
    return sb.models.glmm(georgia(), formula, exposure=exposure, censored=SUPPRESSED)


def sexes():
    formulas = [f"`deaths.{sex}` ~ ICE" for sex in ("male", "female")]
    exposure = ["pop.at.risk.male", "pop.at.risk.female"]
    return sb.models.joint(georgia(), formulas, exposure=exposure, censored=SUPPRESSED)


def college():
    return sb.models.glmm(georgia(), "college ~ 1", "gaussian", known_sd="college.se")


def ohio():
    counties = sb.data.areas(DATA / "ohio" / "counties.gpkg", id="county")
    data = sb.data.join(counties, DATA / "ohio" / "lung_cancer.csv", "county", several=True)
    return sb.models.glmm(data, "cases ~ field(year)", exposure="pop")


def cadmium():
    """The source gives 0.2 for what could not be detected, and 0.4 is the least that was."""
    data = sb.data.points(DATA / "meuse" / "points.csv", crs=28992)
    return sb.models.kriging(data, "log(cadmium) ~ sqrt(dist)", censored={0.2: (0, 0.4)})


def warblers():
    data = sb.data.points(DATA / "pa_birds" / "routes.csv", crs="ESRI:102003")
    return sb.models.joint(data, [f"{name} ~ forest" for name in WARBLERS])


def glasgow():
    zones = sb.data.areas(DATA / "glasgow" / "zones.gpkg", id="IZ")
    zones = zones.drop_vars(["observed", "expected", "pm10", "jsa", "price"])
    data = sb.data.join(zones, DATA / "glasgow" / "respiratory_2007_2011.csv", "IZ", several=True)
    formula = "observed ~ pm10 + jsa + price"
    return sb.models.glmm(data, formula, field="bym2", exposure="expected", time="year")


CASES = {f.__name__: f for f in (suppressed, sexes, college, ohio, cadmium, warblers, glasgow)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or CASES:
        fit, _ = measuring.ours(name, CASES[name])
        failed = [check.name for check in fit.check() if check.status in ("warn", "fail")]
        print(f"  run {fit._record['attempt']}, thinned by {fit._record['thin']}, flags {failed}")
        began = time.process_time()
        high = np.sum(fit.loo().pareto_k.values > 0.7)
        print(f"  LOO: {time.process_time() - began:.0f} CPU s, {high} Pareto k above 0.7")
        print(
            fit.summary()[["mean", "sd", "ess_bulk", "ess_tail"]].round(3).to_string(), flush=True
        )
