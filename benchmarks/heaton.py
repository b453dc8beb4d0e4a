"""The case study of Heaton and others (2019): 105,569 temperatures to fit and 42,740 to predict.

`select` compares settings on the fitted sites alone. `scale` times a tenth of them.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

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
    """Hide some fitted sites under the clouds, mirrored east to west, and predict them."""
    known, held = split(0.2)
    mirrored = np.c_[known.lon.min().item() + known.lon.max().item() - held.lon, held.lat]
    hidden = KDTree(mirrored).query(np.c_[known.lon, known.lat])[0] < 0.006
    rest, test = known.isel(site=~hidden), known.isel(site=hidden)
    for covariance in ("exponential", "matern32"):
        for anisotropy in (False, True):
            model = sb.models.kriging(rest, FORMULA, covariance, anisotropy=anisotropy)
            found = sb.mle(model)
            error = test["temperature"] - sb.blup(model, test, found.params)["mean"]
            rmse = np.sqrt(np.mean(error.values**2))
            print(
                f"{covariance}, anisotropy {anisotropy}: AIC {found.aic:.0f}, RMSE {rmse:.4f}",
                flush=True,
            )


def run(share):
    began = time.perf_counter()
    known, held = split(share)
    fit, _ = measuring.ours("heaton", lambda: sb.models.kriging(known, FORMULA, **SETTINGS))
    predicted, truth = fit.predict(held), held["temperature"]
    seconds, error = time.perf_counter() - began, (truth - predicted["mean"]).values
    covered = (predicted["lower"] <= truth) & (truth <= predicted["upper"])
    print(fit.summary().round(3).to_string(), fit.check(), sep="\n")
    print(
        f"{known.sizes['site']} + {held.sizes['site']} sites: RMSE "
        f"{np.sqrt(np.mean(error**2)):.4f}, "
        f"CRPS {measuring.normal_crps(error, predicted['sd'].values):.4f}, coverage "
        f"{float(covered.mean()):.3f}, {seconds:.0f} s, {measuring.peak_gigabytes():.2f} GB"
    )


if __name__ == "__main__":
    select() if "select" in sys.argv else run(0.1 if "scale" in sys.argv else 1.0)
