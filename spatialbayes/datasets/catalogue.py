"""Each bundled data set, built from its raw files by the public readers."""

from pathlib import Path

import xarray as xr

from spatialbayes import data
from spatialbayes.errors import choose


def load(name: str) -> xr.Dataset:
    """Load a bundled data set.

    ``"olinda"``
        ``residents`` of 470 census tracts in Olinda, Brazil, over 114 m pixels that hold
        ``vegetated`` (how many of 16 Landsat pixels have NDVI above 0.2), ``elevation`` and
        ``slope``.
    """
    return _BUILDERS[choose("data set", name, _BUILDERS)]()


def path(name: str) -> Path:
    """The folder that holds a bundled data set's raw files."""
    return Path(__file__).parent / choose("data set", name, _BUILDERS)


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


_BUILDERS = {"olinda": _olinda}
