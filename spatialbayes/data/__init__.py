"""From users' files to validated ``xarray.Dataset`` objects."""

from spatialbayes.data.derive.layers import coarsen, distance, relief
from spatialbayes.data.derive.terrain import curvature, slope, southness, wetness
from spatialbayes.data.geometry.lattice import graph
from spatialbayes.data.grids import grid
from spatialbayes.data.joins import join
from spatialbayes.data.overlaps import overlay
from spatialbayes.data.pattern.point_pattern import pattern
from spatialbayes.data.points import points
from spatialbayes.data.polygons import areas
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
