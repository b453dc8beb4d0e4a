"""How often the `between sites` check warns, on simulated Tweedie surveys of 1,000 tows in 4 years.

The fields are Gaussian, or else have their upper half flattened, which our model cannot follow.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import spatialbayes as sb
from benchmarks.pcod_speed import matern32

YEARS, TOWS, PLACES = 4, 250, 3000


def trial(seed, upper):
    """Whether it warns, and the estimated mean over the true one at places that were not fished."""
    rng = np.random.default_rng(seed)
    xy, year = rng.uniform(size=(YEARS * PLACES, 2)), np.repeat(np.arange(YEARS), PLACES)
    field = 1.4 * matern32(rng, xy, 0.04, 500)
    for k in range(YEARS):
        field[year == k] += 1.1 * matern32(rng, xy[year == k], 0.04, 500)
    mean = np.exp(3 + np.where(field > 0, upper, 2 - upper) * field)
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
    for name, upper in {"Gaussian": 1.0, "flattened": 0.4}.items():
        count = int(sys.argv[1]) if sys.argv[1:] else 20
        warned, ratios = np.transpose([trial(seed, upper) for seed in range(count)])
        print(
            f"{name}: {warned.sum():.0f} of {count} warn; the mean is {np.median(ratios):.2f} "
            f"times the truth ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )
