"""How many BYM2 fits to rare counts pass `fit.check()` on their first run.

Each has its own map of 250 to 350 areas, a mean count near 2 and a field whose sd is near 0.3.
``python -m benchmarks.weak_data FIRST COUNT`` takes the seeds from FIRST on.
"""

import sys
import time
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import spatialbayes as sb


def simulated(seed):
    """A model of counts from a BYM2 field, with any share of it spatial."""
    rng = np.random.default_rng(seed)
    count, width = rng.integers(250, 351), rng.uniform(1, 3)
    sites = shapely.multipoints(rng.uniform(size=(count, 2)) * (width, 1))
    cells = shapely.voronoi_polygons(sites, ordered=True).geoms
    cells = shapely.intersection([*cells], shapely.box(0, 0, width, 1))
    links = shapely.intersects(cells[:, None], cells).astype(float)
    values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    root /= np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    sd, share = rng.uniform(0.15, 0.4), rng.uniform()
    field = np.sqrt(share) * root @ rng.normal(size=count - 1)
    field = sd * (field + np.sqrt(1 - share) * rng.normal(size=count))
    a, expected = rng.normal(size=count), rng.gamma(3, 1.9 / 3, count)
    columns = {"a": a, "expected": expected, "n": rng.poisson(expected * np.exp(0.2 * a + field))}
    data = sb.data.areas(gpd.GeoDataFrame(columns, geometry=cells))
    return sb.models.glmm(data, "n ~ a", exposure="expected", field="bym2")


def measure(seed):
    model, began = simulated(seed), time.process_time()
    fit = sb.fit(model, seed=seed, cores=1, progress=False)
    table, sd = fit.summary(), fit.idata["posterior"]["field_sd"]
    return {
        "seed": seed,
        "first": fit._record["attempt"] == 1 and fit.check().ok,
        "finally": fit.check().ok,
        "reaches_zero": bool(sd.quantile(0.01) < 0.1 * sd.median()),
        "ess": round(table[["ess_bulk", "ess_tail"]].min(axis=None)),
        "steps": round(float(fit.idata["sample_stats"]["n_steps"].mean()), 1),
        "seconds": round(time.process_time() - began, 1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:] or (1000, 100))
    rows = []
    for seed in range(first, first + count):
        rows.append(measure(seed))
        print(rows[-1], flush=True)
    found = pd.DataFrame(rows)
    near = found[found["reaches_zero"]]
    print(
        f"{found['first'].sum()} of {count} pass on the first run, and {found['finally'].sum()} in "
        f"the end. Of the {len(near)} whose field_sd reaches zero, {near['first'].sum()} pass at "
        f"once. Medians: smallest ESS {found['ess'].median():.0f}, "
        f"{found['steps'].median():.0f} steps a draw, {found['seconds'].median():.1f} CPU seconds."
    )
