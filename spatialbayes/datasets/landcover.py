"""A simulated landscape whose land cover changes by known rules."""

from collections.abc import Mapping

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from scipy import ndimage, special

from spatialbayes import data
from spatialbayes.data.derive.classes import predictors
from spatialbayes.data.geometry import projections
from spatialbayes.numerics import Array

CLASSES = {"forest": 1, "farm": 2, "built": 3}
_SHAPE, _CELL, _CORNER, _CRS = (88, 160), 60.0, (600_000.0, 4_950_000.0), "EPSG:32616"
_SEED = 2002


def log_odds(layers: xr.Dataset) -> Mapping[tuple[str, str], xr.DataArray]:
    """The true log odds of each change against staying, from the layers and 5 x 5 counts."""
    slope, road = layers["slope"], layers["road_distance"]
    forest, farm, built = (layers[f"count_of_{name}"] for name in CLASSES)
    height = (layers["elevation"] - 250) / 50
    return {
        ("forest", "farm"): -3.1 + 2.2 * np.exp(-(((farm - 10) / 6) ** 2)) - 0.2 * slope,
        ("forest", "built"): -5.6 + 2.5 * np.exp(-road / 200) + 0.2 * built,
        ("farm", "forest"): -5.0 + 0.12 * forest + 1.5 * (1 - np.exp(-road / 400)) + 0.4 * height,
        ("farm", "built"): -4.6 + 2.5 * np.exp(-road / 200) + 0.2 * built - 0.1 * slope,
    }


def simulate() -> xr.Dataset:
    """Terrain, roads, a first map and two periods of change, the same at every call."""
    rng = np.random.default_rng(_SEED)
    result = _site(rng)
    cover = result["cover_2000"] = _first_cover(result, rng)
    for year in (2010, 2020):
        cover = result[f"cover_{year}"] = _change(cover, result, rng)
    for year in (2000, 2010, 2020):
        result[f"cover_{year}"].attrs = {"long_name": f"simulated land cover in {year}"}
    return result.assign_attrs(
        title="Simulated land cover; not a real place", classes="1 forest, 2 farm, 3 built"
    )


def _field(rng: np.random.Generator, width: float) -> Array:
    """Smooth standard normal noise, drawn with a margin so that the edges are like the rest."""
    margin = int(4 * width) + 1
    noise = rng.standard_normal(np.add(_SHAPE, 2 * margin))
    smooth = ndimage.gaussian_filter(noise, width)[margin:-margin, margin:-margin]
    return np.asarray((smooth - smooth.mean()) / smooth.std())


def _site(rng: np.random.Generator) -> xr.Dataset:
    """Hills around a valley with a lake, a road along the valley and three that leave it."""
    north, east = (_CELL * (np.arange(size) + 0.5) for size in _SHAPE)
    north = north[::-1]

    def valley(east: Array) -> Array:
        return np.asarray(2500 + 700 * np.sin(east / 1500))

    rise = 1 - np.exp(-(((north[:, None] - valley(east)) / 1400) ** 2))
    hills = 22 * _field(rng, 9) + 8 * _field(rng, 3.5) + 1.5 * _field(rng, 1.2)
    heights = 200 + 80 * rise + (0.35 + 0.65 * rise) * hills
    shore = np.hypot((east - 7000) / 850, (north[:, None] - 1600) / 420) + 0.15 * _field(rng, 3)
    heights = 190 + (heights - 190) * (1 - np.exp(-np.maximum(shore - 0.9, 0)))
    coords = {"y": _CORNER[1] + north, "x": _CORNER[0] + east}
    elevation = xr.DataArray(np.where(shore < 1, np.nan, heights), coords, ("y", "x"))
    elevation = projections.with_crs(elevation.assign_attrs(units="m"), projections.parse_crs(_CRS))

    def side_road(start: float, end: float) -> Array:
        along = np.linspace(0, 1, 50)
        first = valley(np.array(start)) + 500
        bends = 250 * np.sin(6 * along) + 600 * along
        return np.column_stack([start + bends, first + (end - first) * along])

    lines = [np.column_stack([east, valley(east) + 500])]
    lines += [side_road(1500, north[0]), side_road(3300, 0), side_road(7400, north[0])]
    roads = gpd.GeoSeries([shapely.LineString(line + _CORNER) for line in lines], crs=_CRS)
    road_distance = data.distance(roads, elevation).where(elevation.notnull())
    return data.grid(
        {"elevation": elevation, "slope": data.slope(elevation), "road_distance": road_distance}
    )


def _first_cover(site: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    """Villages by the roads, farms on low and gentle ground, and forest elsewhere."""
    slope, road = site["slope"], site["road_distance"]
    tilled = 1.1 * _field(rng, 2.5) + 0.6 * _field(rng, 0.9) - site["elevation"] / 45 - slope / 5
    settled = 0.7 * _field(rng, 5) + 0.4 * _field(rng, 0.8) - np.log1p(road / 150) - slope / 10
    cover = xr.where(tilled > np.nanquantile(tilled, 0.54), CLASSES["farm"], CLASSES["forest"])
    cover = xr.where(settled > np.nanquantile(settled, 0.95), CLASSES["built"], cover)
    return slope.copy(data=np.where(slope.isnull(), np.nan, cover))


def _change(cover: xr.DataArray, site: xr.Dataset, rng: np.random.Generator) -> xr.DataArray:
    odds = log_odds(site.merge(predictors(cover, classes=CLASSES), compat="override"))
    later = cover.values.copy()
    for start in ("forest", "farm"):
        ends = {end: np.exp(value.values) for (old, end), value in odds.items() if old == start}
        # Correlated uniform draws clump the change and leave each cell's probabilities as stated.
        draw = special.ndtr(np.sqrt(0.85) * _field(rng, 1.1) + np.sqrt(0.15) * _field(rng, 0))
        for (end, weight), tail in zip(ends.items(), (draw, 1 - draw), strict=True):
            chosen = tail < weight / (1 + sum(ends.values()))
            later[chosen & (cover.values == CLASSES[start])] = CLASSES[end]
    return cover.copy(data=later)
