"""disaggregation of real counts, scored against finer counts that it never saw.

The arguments are cases, by default all. CRPS is given over area weighting's absolute error.
"""

import sys
import time
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import spatialbayes as sb
from benchmarks import measuring
from spatialbayes.numerics.scores import crps

DRAWS = 1000


def by_pixel(data):
    """Joint draws and the truth, at the pixels that have both."""

    def scored(fit):
        found = fit.predict(draws=DRAWS)
        kept = (data["known"].notnull() & found["mean"].notnull()).values
        return (
            found["draws"].values[:, kept],
            found["mean"].values[kept],
            data["known"].values[kept],
        )

    return scored


def by_polygon(polygons, truth):
    def scored(fit):
        found = fit.totals(polygons, draws=DRAWS)
        drawn = found["draws"].transpose("draw", ...).values
        return drawn, found["mean"].values, polygons[truth].values

    return scored


def madagascar():
    """Districts whose totals were summed from a population raster (Nandi and others)."""
    folder, names = measuring.DATA / "madagascar", ("elevation", "evi", "temperature")
    grid = sb.data.grid(
        {"known": folder / "population.tif"} | {n: folder / f"{n}.tif" for n in names}
    )
    grid = grid.where(grid[list(names)].to_dataarray().notnull().all("variable"))
    data = sb.data.overlay(sb.data.areas(folder / "districts.gpkg", id="district"), grid)
    return data, ["population ~ 1", f"population ~ {' + '.join(names)}"], by_pixel(data)


def olinda():
    """Census tracts from their neighbourhoods, on 57 m pixels. The unnamed tracts are one more."""
    folder = sb.datasets.path("olinda")
    tracts = gpd.read_file(folder / "tracts.gpkg").to_crs(31985).fillna({"NM_BAIR": "unnamed"})
    merged = tracts.dissolve("NM_BAIR", aggfunc={"V014": "sum"}).reset_index()
    red, near, short = (sb.data.raster(folder / "landsat.tif", band) for band in (3, 4, 5))
    layers = {"ndvi": (near - red) / (near + red), "infrared": short}
    grid = sb.data.grid({name: sb.data.coarsen(layer, 2) for name, layer in layers.items()})

    data = sb.data.overlay(sb.data.areas(merged, id="NM_BAIR"), grid)
    return data, ["V014 ~ 1", "V014 ~ ndvi + infrared"], by_polygon(tracts, "V014")


def tessellated(points, bounds, step, layers):
    """Points counted in square cells, and in 50 random Voronoi polygons made of those cells."""
    edges = [np.arange(bounds[k], bounds[k + 2] + step / 2, step) for k in (0, 1)]
    x, y = (edge[:-1] + step / 2 for edge in edges)
    known = xr.DataArray(np.histogram2d(*points.T, edges)[0].T, {"y": y, "x": x}, ("y", "x"))
    centres = np.c_[np.tile(x, len(y)), np.repeat(y, len(x))]
    seeds = np.random.default_rng(1).uniform(bounds[:2], bounds[2:], (50, 2))
    owner = np.linalg.norm(centres[:, None] - seeds, axis=2).argmin(axis=1)
    boxes = shapely.box(*(centres - step / 2).T, *(centres + step / 2).T)
    cells = gpd.GeoDataFrame({"owner": owner, "count": known.values.ravel()}, geometry=boxes)
    areas = sb.data.areas(cells.dissolve("owner", aggfunc="sum").reset_index(), id="owner")
    return sb.data.overlay(areas, sb.data.grid({"known": known} | layers))


def bei():
    """Trees in 20 m cells."""
    folder = measuring.DATA / "bei"
    points = pd.read_csv(folder / "points.csv")[["x", "y"]].to_numpy()
    layers = {name: folder / f"{name}.tif" for name in ("elev", "grad")}
    data = tessellated(points, np.array([0, 0, 1000, 500]), 20, layers)
    return data, ["count ~ 1", "count ~ elev + grad"], by_pixel(data)


def house():
    """Sales in 500 m cells, over the rectangle that holds them."""
    sales = sb.datasets.load("house")
    points = np.c_[sales["x"], sales["y"]]
    bounds = 500 * np.r_[np.floor(points.min(axis=0) / 500), np.ceil(points.max(axis=0) / 500)]
    data = tessellated(points, bounds, 500, {})
    return data, ["count ~ 1"], by_pixel(data)


def held(drawn, truth, level):
    """With ties inside, and broken at random, since many zeros would flatter the intervals."""
    rank = (drawn < truth).mean(axis=0)
    rank += np.random.default_rng(0).uniform(size=len(truth)) * (drawn == truth).mean(axis=0)
    lower, upper = np.quantile(drawn, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return {
        f"{level:.0%} hold": np.mean((lower <= truth) & (truth <= upper)),
        f"{level:.0%} untied": np.mean(abs(rank - 0.5) <= level / 2),
    }


def run(name, data, formulas, scored):
    """Prints each formula's scores, and returns the last one's."""
    plain = sb.models.disaggregation(data, formulas[0], within=None)
    # With no covariate and no field, the shares are the pixels' ground areas.
    _, even, truth = scored(sb.fit(plain, DRAWS, chains=1, seed=1, progress=False))
    for formula in formulas:
        began = time.perf_counter()
        fit = sb.fit(sb.models.disaggregation(data, formula), seed=1, progress=False)
        fitted, (drawn, mean, _) = time.perf_counter(), scored(fit)
        scores = {
            "CRPS ratio": crps(drawn, truth).mean() / np.abs(even - truth).mean(),
            "RMSE ratio": np.linalg.norm(mean - truth) / np.linalg.norm(even - truth),
            **held(drawn, truth, 0.95),
            **held(drawn, truth, 0.5),
        }
        print(
            f"{name}, {formula}: {len(truth)} scored; "
            f"{', '.join(f'{key} {value:.3f}' for key, value in scores.items())}; "
            f"fit {fitted - began:.0f} s, prediction {time.perf_counter() - fitted:.0f} s, "
            f"{measuring.peak_gigabytes():.1f} GB",
            fit.summary().round(3).to_string(),
            f"checks pass: {fit.check().ok}, attempt {fit._record['attempt']}",
            fit.check()["merged areas"],
            sep="\n",
            flush=True,
        )
    return scores


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("olinda", "madagascar", "bei", "house"):
        run(name, *{case.__name__: case for case in (olinda, madagascar, bei, house)}[name]())
