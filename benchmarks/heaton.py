"""The case study of Heaton and others (2019): 105,569 temperatures to fit and 42,740 to predict.

`select` compares settings by AIC on the fitted sites alone. `scale` times a tenth of them.
"""

import sys
import time

import numpy as np
import pandas as pd

import spatialbayes as sb
from benchmarks import measuring

FORMULA, SETTINGS = "temperature ~ lon + lat", {"covariance": "exponential", "anisotropy": True}


def split(share=1.0):
    """The share is a block in the middle, so that the sites stay as dense."""
    frame = pd.read_csv(measuring.DATA / "heaton" / "satellite.csv.gz")
    places = frame[["lon", "lat"]]
    out = ((places - places.mean()).abs() / places.std()).max(axis=1)
    frame = frame[out <= (out[frame.holdout == 0].quantile(share) if share < 1 else np.inf)]
    return [sb.data.points(part, "lon", "lat", "EPSG:4326") for _, part in frame.groupby("holdout")]


def select():
    for covariance in ("exponential", "matern32"):
        for anisotropy in (False, True):
            model = sb.models.kriging(split(0.1)[0], FORMULA, covariance, anisotropy=anisotropy)
            print(covariance, anisotropy, f"AIC {sb.mle(model).aic:.0f}", flush=True)


def run(share):
    began = time.perf_counter()
    known, held = split(share)
    fit, _ = measuring.ours("heaton", lambda: sb.models.kriging(known, FORMULA, **SETTINGS))
    predicted, truth = fit.predict(held), held["temperature"]
    seconds, error = time.perf_counter() - began, (truth - predicted["mean"]).values
    covered = (predicted["lower"] <= truth) & (truth <= predicted["upper"])
    print(fit.summary().round(3).to_string(), fit.check(), sep="\n")
    print(
        f"{known.sizes['site']} + {held.sizes['site']} sites: RMSE {np.sqrt(np.mean(error**2)):.4f}, "
        f"CRPS {measuring.normal_crps(error, predicted['sd'].values):.4f}, coverage "
        f"{float(covered.mean()):.3f}, {seconds:.0f} s, {measuring.peak_gigabytes():.2f} GB"
    )


if __name__ == "__main__":
    select() if "select" in sys.argv else run(0.1 if "scale" in sys.argv else 1.0)
