"""Each bundled data set, built from its raw files by the public readers or simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from spatialbayes import data
from spatialbayes.datasets import landcover
from spatialbayes.errors import DataError, choose


def load(name: str) -> xr.Dataset:
    """Load a bundled data set.

    ``"olinda"``
        ``residents`` of 470 census tracts in Olinda, Brazil, over 114 m pixels that hold
        ``vegetated`` (how many of 16 Landsat pixels have NDVI above 0.2), ``elevation`` and
        ``slope``.
    ``"nc_sids"``
        Sudden infant deaths (``SID74``), births (``BIR74``) and non-white births (``NWBIR74``) in
        the 100 counties of North Carolina in 1974-78, and the same for 1979-84 (``*79``).
    ``"house"``
        ``price`` and ``log_price`` of 25,357 houses sold in Lucas County, Ohio, in 1993-98, with
        ``yrbuilt``, living area ``TLA``, ``lotsize``, ``rooms``, ``beds``, ``baths`` and ``syear``.
    ``"wheat"``
        Grain ``yield`` on 20 x 25 plots, with each plot's ``row`` (from the north) and ``col``.
    ``"landcover"``
        Simulated, not a real place: ``cover_2000``, ``cover_2010`` and ``cover_2020`` (1 forest,
        2 farm, 3 built), ``elevation``, ``slope`` and ``road_distance`` on 88 x 160 cells of 60 m.
        A lake is nodata.
    """
    return _BUILDERS[choose("data set", name, _BUILDERS)]()


def path(name: str) -> Path:
    """The folder that holds a bundled data set's raw files."""
    if choose("data set", name, _BUILDERS) == "landcover":
        raise DataError(
            "'landcover' is simulated and has no files. Use sb.datasets.load('landcover'), and "
            "write a layer with .rio.to_raster(...) if you need one."
        )
    return Path(__file__).parent / name


def _olinda() -> xr.Dataset:
    folder = path("olinda")
    red, infrared = (data.raster(folder / "landsat.tif", band) for band in (3, 4))
    layers = {
        "vegetated": data.coarsen((infrared - red) / (infrared + red) > 0.2, 4, "count"),
        "elevation": data.raster(folder / "dem.tif").assign_attrs(units="m"),
        "slope": data.slope(folder / "dem.tif"),
    }
    tracts = data.areas(folder / "tracts.gpkg", id="CD_GEOCODI")
    tracts = tracts[["V014", "TIPO", "NM_BAIR"]].rename(
        V014="residents", TIPO="setting", NM_BAIR="neighbourhood"
    )
    kinds = {"elevation": "continuous", "slope": "continuous"}
    return data.overlay(tracts, data.grid(layers, kinds=kinds))


def _nc_sids() -> xr.Dataset:
    return data.areas(path("nc_sids") / "counties.gpkg", id="FIPS")


def _house() -> xr.Dataset:
    sales = data.points(pd.read_csv(path("house") / "house.csv.gz"), crs="EPSG:2834")
    return sales.assign(log_price=np.log(sales["price"]))


def _wheat() -> xr.Dataset:
    plots = pd.read_csv(path("wheat") / "wheat.csv")
    return data.grid(plots.assign(x=2.51 * plots["col"], y=3.3 * (21 - plots["row"])))


_BUILDERS = {
    "house": _house,
    "landcover": landcover.simulate,
    "nc_sids": _nc_sids,
    "olinda": _olinda,
    "wheat": _wheat,
}
