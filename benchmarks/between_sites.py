"""How often the `between sites` check warns, on simulated Tweedie surveys of 1,000 tows in 4 years.

The log mean is a Gaussian field, or else the fish keep to patches.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import spatialbayes as sb
from benchmarks.pcod_speed import matern32

COUNT, YEARS, TOWS, PLACES = 20, 4, 250, 3000


def trial(seed, patchy):
    """Whether it warns, and the estimated mean over the true one at places that were not fished."""
    rng = np.random.default_rng(seed)
    xy, year = rng.uniform(size=(YEARS * PLACES, 2)), np.repeat(np.arange(YEARS), PLACES)
    field = 1.4 * matern32(rng, xy, 0.04, 500)
    for k in range(YEARS):
        field[year == k] += 1.1 * matern32(rng, xy[year == k], 0.04, 500)
    mean = np.exp(4.5 + 0.2 * field) * (field > 0) if patchy else np.exp(3 + field)
    density = rng.gamma(rng.poisson(mean**0.5 / 5), 5 * mean**0.5)
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "year": year, "density": density})
    fished = np.arange(len(table)) % PLACES < TOWS
    options = {"family": "tweedie", "time": "year", "over_time": "independent"}
    model = sb.models.glmm(sb.data.points(table[fished]), "density ~ 1", **options)
    fit = sb.fit(model, 400, chains=1, seed=1, progress=False)
    found = fit.predict(sb.data.points(table[~fished]), scale="expected")["mean"].mean()
    return fit.check()["between sites"].status == "warn", float(found / mean[~fished].mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("gaussian", "patchy"):
        warned, ratios = np.transpose([trial(seed, name == "patchy") for seed in range(COUNT)])
        print(
            f"{name}: {warned.sum():.0f} of {COUNT} warn; the mean is {np.median(ratios):.2f} "
            f"times the truth ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )
