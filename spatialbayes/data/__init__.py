"""From users' files to validated ``xarray.Dataset`` objects."""

from spatialbayes.data.grids import grid
from spatialbayes.data.joins import join
from spatialbayes.data.lattice import graph
from spatialbayes.data.overlaps import overlay
from spatialbayes.data.patterns import pattern
from spatialbayes.data.points import points
from spatialbayes.data.polygons import areas
from spatialbayes.data.rasters import raster
from spatialbayes.data.surfaces import curvature, slope, southness, wetness
from spatialbayes.data.terrain import coarsen, distance, relief

__all__ = [
    "areas",
    "coarsen",
    "curvature",
    "distance",
    "graph",
    "grid",
    "join",
    "overlay",
    "pattern",
    "points",
    "raster",
    "relief",
    "slope",
    "southness",
    "wetness",
]
