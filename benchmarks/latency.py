"""Seconds that a user waits for a small fit, from the factory to the checks, in whole processes.

The data are simulated. It uses only public names, so PYTHONPATH may point it at another version.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

MODELS = ("bym2", "leroux", "kriging", "points")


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


def process(kind, seed, cores):
    warnings.simplefilter("ignore")
    import spatialbayes as sb

    sample, _, make = sb.fit, sb.models.glmm, simulated(kind, seed)
    for count in cores:
        began = time.perf_counter()
        fit = sample(make(), seed=1, cores=count, progress=False)
        found = {"seconds": time.perf_counter() - began, "sampling": fit._record["wall_seconds"]}
        print(json.dumps(found | {"ess": fit.summary()["ess_bulk"].min(), "ok": fit.check().ok}))


def measure(kind):
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}

        def run(*arguments):
            command = [sys.executable, __file__, "process", kind, *map(str, arguments)]
            lines = subprocess.check_output(command, env=os.environ | caches, text=True)
            return [json.loads(line) for line in lines.splitlines()]

        (first,), (new, repeat, single) = run(0, 2), run(1, 2, 2, 1)
    gain = single["sampling"] / repeat["sampling"]
    print(
        f"{kind}: first use {first['seconds']:.1f} s, new map {new['seconds']:.1f} s, repeat "
        f"{repeat['seconds']:.1f} s; two cores sample {gain:.2f} times as fast as one; "
        f"smallest ESS {repeat['ess']:.0f}, checks pass: {repeat['ok']}",
        flush=True,
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["process"]:
        process(sys.argv[2], int(sys.argv[3]), map(int, sys.argv[4:]))
    else:
        for name in sys.argv[1:] or MODELS:
            measure(name)
