"""Simulated yearly scenes in raw digital numbers, with a planted trend in new clearings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from support import layer

import spatialbayes as sb

PIXEL, CORNER, CRS = 30.0, (5e5, 9e6), "EPSG:32720"
SHADE, VEGETATION, SOIL = np.array(
    [
        [0.03, 0.025, 0.02, 0.02, 0.015, 0.012],
        [0.045, 0.08, 0.045, 0.5, 0.2, 0.08],
        [0.14, 0.2, 0.27, 0.33, 0.46, 0.4],
    ]
)[..., None, None]
GAIN = np.array([0.77, 1.45, 1.04, 0.88, 0.12, 0.066])
BIAS = np.array([-2.3, -4.3, -2.2, -2.4, -0.49, -0.22])
IRRADIANCE = np.array([1980.0, 1800.0, 1540.0, 1030.0, 220.0, 83.0])
FADING = (0.7, 0.55, 0.35)  # a clearing's share of soil, by its age in years


@dataclass(frozen=True)
class Scene:
    numbers: xr.DataArray  # 8 bits, with 0 for background
    calibration: dict  # the arguments of sb.landcover.reflectance
    planted: np.ndarray  # (x, y) of the clearings made since the scene before


def simulate(years=range(2000, 2007), first=40.0, trend=0.2, side=200, seed=0):
    """``{year: Scene}``. New clearings are a Poisson process over the forest.

    ``first`` are expected in the first year, and their log intensity rises by ``trend`` a year.
    Each covers one or two pixels and shows for three years. The scenes also hold a lake, a bare
    field, a patch of pure vegetation, and a wedge of background that moves.
    """
    rng, (row, column) = np.random.default_rng(seed), np.indices((side, side)) / side
    lake, field = np.hypot(row - 0.8, column - 0.2) < 0.08, (row < 0.2) & (column > 0.7)
    lush, forest = (row < 0.05) & (abs(column - 0.65) < 0.05), ~(lake | field)
    canopy = ndimage.gaussian_filter(rng.normal(size=(side, side)), 2)
    green = np.where(lush, 1.0, np.clip(0.7 + 0.07 * canopy / canopy.std(), 0, 1)) * ~lake
    age, scenes = np.full((side, side), len(FADING)), {}
    for year in range(years[0] - len(FADING) + 1, years[-1] + 1):
        count = rng.poisson(first * np.exp(trend * (year - years[0])))
        up, across = np.divmod(rng.choice(np.flatnonzero(forest), count), side)
        beside = np.minimum(across + rng.integers(2, size=count), side - 1)
        age = np.minimum(age + 1, len(FADING))
        age[up, across] = age[up, beside] = 0
        if year not in years:
            continue
        bare = np.where(field, 1.0, np.array([*FADING, 0.0])[age] * forest)
        surface = bare * SOIL + (1 - bare) * (green * VEGETATION + (1 - green) * SHADE)
        day, sun = int(rng.integers(160, 260)), rng.uniform(40, 58)
        distance = 1 - 0.01672 * np.cos(2 * np.pi * (day - 4) / 365.256)
        radiance = surface.T * IRRADIANCE * np.sin(np.radians(sun)) / (np.pi * distance**2)
        numbers = ((radiance - BIAS) / GAIN).T + rng.normal(0, 0.6, surface.shape)
        numbers = np.clip(numbers.round(), 1, 255) * (row + column > rng.uniform(0.1, 0.25))
        bands = [layer(band, PIXEL, CORNER, CRS) for band in numbers]
        date = (pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day - 1)).date()
        scenes[year] = Scene(
            xr.concat(bands, pd.Index([1, 2, 3, 4, 5, 7], name="band")).astype(np.uint8),
            {"gain": GAIN, "bias": BIAS, "irradiance": IRRADIANCE}
            | {"sun_elevation": sun, "date": date, "background": 0},
            CORNER + PIXEL * (np.c_[(across + beside) / 2, up] + 0.5),
        )
    return scenes


def new_clearings(scenes, within=45.0):
    """``{year: pattern}`` for every year but the first, from the raw numbers alone."""
    found, pure = {}, None
    for year, scene in scenes.items():
        image = sb.landcover.reflectance(scene.numbers, **scene.calibration)
        if pure is None:  # one set for all years, so that the threshold means the same in each
            pure = sb.landcover.endmembers(image, red=3, infrared=4, projections=100)
        forest = sb.landcover.forest_mask(image, red=3, infrared=4)["forest"]
        found[year] = sb.landcover.detect(sb.landcover.unmix(image, pure)["soil"], forest)
    return sb.landcover.new_sites(found, within)
