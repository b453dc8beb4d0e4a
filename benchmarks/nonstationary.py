"""Kriging whose sd and range vary, past the exact limit.

`bcef [ROWS]` scores it beside the stationary model on Bonanza Creek's held-out canopy heights, from
all the training rows or a random sample. `simulated` fits 3,000 sites with and without variation.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import spatialbayes as sb
from benchmarks import measuring
from spatialbayes.models.kriging.model import Kriging

VARYING = {"field_sd": "~ PTC", "lengthscale": "~ x + y"}  # set before any held-out score was seen


def fitted(data, formula, varying):
    began = time.process_time()
    model = sb.models.kriging(data, formula, varying=varying)
    fit = sb.fit(model, seed=1, cores=1, progress=False)
    terms = len(model._specification.marginal.table.polynomial)
    print(f"varying={varying}: {time.process_time() - began:.0f} CPU s, {terms} terms")
    print(fit.summary().to_string(float_format="{:.4g}".format), fit.check(), sep="\n", flush=True)
    return fit


def bcef(rows=None):
    frame = pd.read_csv(measuring.DATA / "bcef" / "bcef.csv.gz")
    known, held = (part for _, part in frame.groupby("holdout"))
    known = known.sample(int(rows), random_state=0) if rows else known
    known, held = (sb.data.points(part, crs="EPSG:3338") for part in (known, held))
    for varying in (None, VARYING):
        found, truth = fitted(known, "FCH ~ PTC", varying).predict(held), held["FCH"]
        error = (truth - found["mean"]).values
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        print(
            f"{known.sizes['site']} + {held.sizes['site']} sites: CRPS "
            f"{measuring.normal_crps(error, found['sd'].values):.4f}, RMSE "
            f"{np.sqrt(np.mean(error**2)):.4f}, coverage {float(covered.mean()):.3f}",
            flush=True,
        )


def simulated(count=3000):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(size=(int(count), 3)), columns=[*"xyz"])
    data = sb.data.points(frame.assign(PTC=np.sin(6 * frame.y) * np.cos(3 * frame.x)))
    truth = {"coef": [0.0], "field_sd": 1.0, "noise_sd": 0.2, "lengthscale": 0.05}
    options = {"covariance": "exponential", "anisotropy": False, "neighbours": None}
    source = Kriging(data, None, formula="z ~ 1", varying=VARYING, **options)  # exact, no table
    for strength in (1.0, 0.0):
        slopes = {"field_sd_slope": [0.5 * strength], "lengthscale_slope": [1.5 * strength, 0.0]}
        values = {name: np.array(value) for name, value in (truth | slopes).items()}
        print("truth", source.labelled(values))
        fitted(source.simulate(values, np.random.default_rng(1)), "z ~ 1", VARYING)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.FitWarning)  # the checks are printed
    {"bcef": bcef, "simulated": simulated}[sys.argv[1]](*sys.argv[2:])
