"""Memory and time of totals over 1,000 polygons of a million cells.

The polygons are Voronoi cells in longitude and latitude, and the grid is in UTM. ``glmm`` is a
Poisson model with an ICAR field on 40 x 40 cells. ``kriging`` and ``points``, a Poisson ``glmm``
with a Gaussian process, have 150 sites. The 4,000 draws are made up, since neither memory nor time
depends on their being right. Memory is the peak resident set of the whole process.

    python -m benchmarks.totals_scale [--model glmm] [--cells 1000000]
"""

import argparse
import time

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import spatialbayes as sb
from benchmarks.measuring import peak_gigabytes
from spatialbayes.data.geometry.projections import parse_crs, with_crs

EXTENT, WEST, SOUTH, CRS = 100_000.0, 4e5, 5e6, "EPSG:32633"
POLYGONS, SITES, DRAWS, MOST_GIGABYTES = 1000, 150, 4000, 2.0


def landscape(side, rng):
    centres = (np.arange(side) + 0.5) * EXTENT / side
    layers = {"wetness": (("y", "x"), rng.random((side, side)))}
    return with_crs(xr.Dataset(layers, {"y": SOUTH + centres, "x": WEST + centres}), parse_crs(CRS))


def scattered(count, rng):
    return np.array([WEST, SOUTH]) + rng.uniform(0, EXTENT, (count, 2))


def made_up_fit(kind, rng):
    def around(value):
        return value * np.exp(rng.normal(0, 0.2, DRAWS))

    draws = {"coef": rng.normal(1, 0.1, (DRAWS, 2)), "field_sd": around(0.5)}
    if kind == "glmm":
        data = landscape(40, rng).assign(n=(("y", "x"), rng.poisson(5, (40, 40))))
        model = sb.models.glmm(data, "n ~ wetness", field="icar")
        draws["field"] = rng.normal(0, 0.3, (DRAWS, 1600))
    else:
        table = pd.DataFrame(scattered(SITES, rng), columns=["x", "y"])
        table = table.assign(wetness=rng.random(SITES), n=rng.poisson(5, SITES))
        factory = sb.models.kriging if kind == "kriging" else sb.models.glmm
        model = factory(sb.data.points(table, crs=CRS), "n ~ wetness")
        draws |= {"lengthscale": around(15_000), "noise_sd": around(1.0)}
        draws["field"] = rng.normal(0, 0.3, (DRAWS, SITES))
    posterior = {
        k: (("chain", "draw", f"{k}_index")[: v.ndim + 1], v[None]) for k, v in draws.items()
    }
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    return sb.Fit(idata, model._specification, {"interrupted": False})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", choices=["glmm", "kriging", "points"], default="glmm")
    parser.add_argument("--cells", type=int, default=1_000_000)
    arguments, rng = parser.parse_args(), np.random.default_rng(1)
    fit, grid = made_up_fit(arguments.model, rng), landscape(round(arguments.cells**0.5), rng)
    land = shapely.box(WEST, SOUTH, WEST + EXTENT, SOUTH + EXTENT)
    tiles = shapely.voronoi_polygons(shapely.multipoints(scattered(POLYGONS, rng)), extend_to=land)
    regions = gpd.GeoSeries(shapely.get_parts(tiles) & land, crs=CRS).to_crs(4326)
    before, began = peak_gigabytes(), time.perf_counter()
    totals = fit.totals(regions, grid)
    assert totals["sd"].notnull().all()
    print(
        f"{arguments.model}: {len(regions):,} polygons, {grid['wetness'].size:,} cells, "
        f"{totals.attrs['posterior_draws']} draws, {time.perf_counter() - began:.0f} s"
    )
    print(
        f"Peak memory {peak_gigabytes():.2f} GB, of which {before:.2f} before the totals "
        f"(target: at most {MOST_GIGABYTES})"
    )


if __name__ == "__main__":
    main()
