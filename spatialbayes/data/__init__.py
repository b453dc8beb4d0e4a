"""From users' files to validated ``xarray.Dataset`` objects."""

from spatialbayes.data.constructors.areas import areas
from spatialbayes.data.constructors.grids import grid
from spatialbayes.data.constructors.joins import join
from spatialbayes.data.constructors.overlaps import overlay
from spatialbayes.data.constructors.points import points
from spatialbayes.data.derive.layers import coarsen, distance, relief
from spatialbayes.data.derive.terrain import curvature, slope, southness, wetness
from spatialbayes.data.geometry.lattice import graph
from spatialbayes.data.pattern.point_pattern import pattern
from spatialbayes.data.read.rasters import raster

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
