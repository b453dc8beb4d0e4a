"""Simulated landscapes at the sizes of the papers, shared with the tests."""

import geopandas as gpd
import numpy as np
import rasterio.features
import shapely
import xarray as xr
from scipy import ndimage, spatial
from scipy.sparse.csgraph import breadth_first_order

import spatialbayes as sb

# Agarwal, Gelfand and Silander (2002), Table 1, model M2, north. The table has no intercepts;
# these give about its 430 people per pixel and 70% forest.
TABLE_1 = {
    "population_coef[Intercept]": 5.7,
    "population_coef[elevation]": -0.592,
    "population_coef[slope]": 0.127,
    "population_field_sd": 1.33**0.5,
    "cover_coef[Intercept]": 1.6,
    "cover_coef[elevation]": 0.490,
    "cover_coef[slope]": 0.040,
    "cover_coef[people]": -4.12e-4,
    "cover_field_sd": 6.84**0.5,
}
FORMULAS = {
    "population": "people ~ elevation + slope",
    "cover": "forest ~ elevation + slope + people",
}


def smooth_noise(rng, shape, width):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width)
    return (field - field.mean()) / field.std()


def island(cells, rng):
    """A connected mask of exactly this many cells, with a ragged coast and lakes."""
    side = int(np.sqrt(cells * 2.0))
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    height = 0.12 * smooth_noise(rng, x.shape, side / 40) - np.hypot(x, y) ** 2
    order = np.argsort(-height, axis=None)
    for count in range(cells, height.size, max(1, cells // 200)):
        mask = np.zeros(height.size, bool)
        mask[order[:count]] = True
        labels = ndimage.label(mask.reshape(height.shape))[0]
        mask = labels == np.bincount(labels[labels > 0]).argmax()
        if mask.sum() >= cells:
            break
    # Trimming in reverse breadth-first order cannot disconnect what is left.
    graph = sb.data.graph(xr.Dataset({"land": (("y", "x"), np.where(mask, 1.0, np.nan))})).sparse
    reached = breadth_first_order(graph, int(mask.sum()) // 2, return_predecessors=False)
    mask.flat[np.flatnonzero(mask)[reached[cells:]]] = False
    return mask


def on_grid(mask, **layers):
    coords = {"y": np.arange(mask.shape[0]) + 0.5, "x": np.arange(mask.shape[1]) + 0.5}
    masked = {name: (("y", "x"), np.where(mask, values, np.nan)) for name, values in layers.items()}
    return xr.Dataset(masked, coords)


def province(pixels, towns, trials=16, seed=0, truth=TABLE_1):
    """Towns over standardised terrain, with people and forest simulated from ``truth``."""
    rng = np.random.default_rng(seed)
    mask = island(pixels, rng)
    width = mask.shape[0] / 25
    elevation, slope = (smooth_noise(rng, mask.shape, w) for w in (width, width / 3))
    grid = on_grid(mask, elevation=elevation, slope=slope, forest=0.0)
    places = np.argwhere(mask)
    town = np.zeros(mask.shape, np.int32)
    town[mask] = spatial.KDTree(rng.choice(places, towns, replace=False)).query(places)[1]
    parts = [(shapely.geometry.shape(s), v) for s, v in rasterio.features.shapes(town, mask)]
    frame = gpd.GeoDataFrame(parts, columns=["geometry", "town"]).dissolve("town")
    frame["people"] = rng.integers(1000, 20000, towns)
    blank = sb.data.overlay(sb.data.areas(frame), grid)
    return sb.simulate(
        sb.models.two_stage(blank, **FORMULAS, trials=trials, cover_field=True), truth, seed
    )
