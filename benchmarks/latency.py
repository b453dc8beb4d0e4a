"""Seconds that a user waits for a small fit, from the factory to the checks, in whole processes.

The data are simulated. `--against` names a checkout of another version, to be timed in turn.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from statistics import median

MODELS = ("bym2", "leroux", "kriging", "points")
USUAL = "2,1000"


def simulated(kind, seed):
    """A factory call on a map of about 300 units, whose size and layout follow the seed."""
    import geopandas as gpd
    import numpy as np
    import shapely

    import spatialbayes as sb

    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, 290 + 7 * seed))
    a, field = rng.normal(size=len(x)), 0.5 * np.sin(7 * x + seed) * np.cos(5 * y)
    columns = {"a": a, "n": rng.poisson(np.exp(2 + 0.3 * a + field + rng.normal(0, 0.1, len(x))))}
    columns["z"] = 0.3 * a + field + rng.normal(0, 0.2, len(x))
    if kind in ("bym2", "leroux"):
        cells = shapely.voronoi_polygons(shapely.multipoints(np.c_[x, y]), ordered=True).geoms
        data = sb.data.areas(gpd.GeoDataFrame(columns, geometry=[*cells]).clip((0, 0, 1, 1)))
        return lambda: sb.models.glmm(data, "n ~ a", field=kind)
    data = sb.data.points(gpd.GeoDataFrame(columns, geometry=shapely.points(x, y)))
    return lambda: (
        sb.models.kriging(data, "z ~ a") if kind == "kriging" else sb.models.glmm(data, "n ~ a")
    )


def process(kind, seed, runs):
    """Each run is the number of cores and of draws, as in ``2,1000``."""
    warnings.simplefilter("ignore")
    import spatialbayes as sb

    sample, _, make = sb.fit, sb.models.glmm, simulated(kind, seed)
    for cores, draws in (map(int, run.split(",")) for run in runs):
        began = time.perf_counter()
        fit = sample(make(), draws, seed=1, cores=cores, progress=False)
        found = {"seconds": time.perf_counter() - began, "sampling": fit._record["wall_seconds"]}
        print(json.dumps(found | {"ess": fit.summary()["ess_bulk"].min(), "ok": fit.check().ok}))


def measure(kind, repeats, other=None):
    """Another version is timed once, and only on two cores."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        environment |= {"PYTHONPATH": other} if other else {}

        def run(*arguments):
            command = [sys.executable, __file__, "process", kind, *map(str, arguments)]
            lines = subprocess.check_output(command, env=os.environ | environment, text=True)
            return [json.loads(line) for line in lines.splitlines()]

        # A default run samples for about a second, so its timing is noisy.
        longer, count = 10_000 if kind == "kriging" else 3000, 0 if other else 2 * repeats - 1
        cores = [f"{n},{draws}" for draws in [1000, longer] * count for n in (2, 1)]
        (first,) = run(0, USUAL)
        new, *rest = run(1, *[USUAL] * (1 + repeats), *cores)
        news = [new, *(run(seed, USUAL)[0] for seed in range(2, 1 + repeats))]
    pairs = zip(rest[repeats::2], rest[repeats + 1 :: 2], strict=True)
    gains = [one["sampling"] / two["sampling"] for two, one in pairs]
    print(
        f"{kind}, {other or 'this version'}: first use {first['seconds']:.1f} s; new maps "
        f"{spread(r['seconds'] for r in news)}; repeats "
        f"{spread(r['seconds'] for r in rest[:repeats])}; least ESS by map "
        f"{[round(r['ess']) for r in news]}; checks pass: {all(r['ok'] for r in news)}",
        flush=True,
    )
    if gains:
        print(
            f"  Two cores over one: {spread(gains[::2])}; {spread(gains[1::2])} at {longer} draws"
        )


def spread(values):
    values = sorted(values)
    return f"{median(values):.2f} ({values[0]:.2f} to {values[-1]:.2f})"


if __name__ == "__main__":
    if sys.argv[1:2] == ["process"]:
        process(sys.argv[2], int(sys.argv[3]), sys.argv[4:])
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("models", nargs="*", default=MODELS)
        parser.add_argument("--repeats", type=int, default=3)
        parser.add_argument("--against")
        given = parser.parse_args()
        for name in given.models:
            measure(name, given.repeats)
            if given.against:
                measure(name, 1, given.against)
