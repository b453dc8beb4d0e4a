"""Time and memory of sb.landcover.simulate on simulated maps of three classes.

Each size runs in its own process, so that its peak memory is its own.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import xarray as xr
from scipy import ndimage, special

import spatialbayes as sb
from benchmarks import measuring

CLASSES = {"forest": 1, "built": 2, "farm": 3}
# Rows, columns and realisations. The second has 10 times the cells of the first, and the last 10
# times those of the third.
SIZES = [(88, 160, 50), (278, 506, 10), (632, 633, 5), (2000, 2000, 3)]


def simulated(rows, columns, seed=1):
    """Two maps between which about a tenth of the cells change, in small patches."""
    rng = np.random.default_rng(seed)

    def field(scale):
        values = ndimage.gaussian_filter(rng.normal(size=(rows, columns)), scale, mode="wrap")
        return values / values.std()

    before, access = np.array([1, 3, 2])[np.digitize(field(3), [0.1, 1.0])], field(6)
    building = special.ndtr(field(0.7)) < special.expit(access - 3)
    swapping = special.ndtr(field(0.7)) < special.expit(-access / 2 - 3)
    after = np.where(building, 2, np.where(swapping, 4 - before, before))
    layers = {"before": before.astype(np.int8), "after": after.astype(np.int8), "access": access}
    return xr.Dataset(
        {name: (("y", "x"), values) for name, values in layers.items()},
        {"y": -60.0 * np.arange(rows), "x": 60.0 * np.arange(columns)},
    )


def measure(rows, columns, realisations):
    step = max(round((rows * columns / 14_000) ** 0.5), 1)
    model = sb.models.transitions(
        simulated(rows, columns),
        before="before",
        after="after",
        terms="access + count_of_forest",
        classes=CLASSES,
        stride=step,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.FitWarning)  # a short fit is enough to time with
        fit = sb.fit(model, draws=200, chains=2, seed=1, progress=False)
    fitted = measuring.peak_gigabytes()
    sb.landcover.simulate(fit, 1, seed=0, progress=False)  # loads the kernels
    wall, cpu = time.perf_counter(), time.process_time()
    maps = sb.landcover.simulate(fit, realisations, seed=1, progress=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = measuring.peak_gigabytes()
    error = sb.landcover.evaluate(maps[:1], fit)["variogram_error"].max().item()
    print(
        f"{rows} x {columns}: {wall / realisations:.3f} s a realisation "
        f"({cpu / realisations:.3f} CPU s), semivariograms within {error:.1%} of the sill, "
        f"peak memory {peak:.2f} GB ({fitted:.2f} GB after the fit)",
        flush=True,
    )
    return wall / realisations


def main(sizes):
    took = []
    for size in sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            took.append(pool.submit(measure, *size).result())
        if len(took) % 2 == 0:
            print(f"10 times the cells took {took[-1] / took[-2]:.1f} times as long", flush=True)


if __name__ == "__main__":
    main(SIZES[:2] if "--small" in sys.argv else SIZES)
