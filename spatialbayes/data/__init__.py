"""From users' files to validated ``xarray.Dataset`` objects."""

from spatialbayes.data.constructors.areas import areas as areas
from spatialbayes.data.constructors.extraction import extract as extract
from spatialbayes.data.constructors.grids import grid as grid
from spatialbayes.data.constructors.joins import join as join
from spatialbayes.data.constructors.overlaps import overlay as overlay
from spatialbayes.data.constructors.points import points as points
from spatialbayes.data.derive.layers import (
    coarsen as coarsen,
    distance as distance,
    relief as relief,
)
from spatialbayes.data.derive.terrain import (
    curvature as curvature,
    slope as slope,
    southness as southness,
    wetness as wetness,
)
from spatialbayes.data.geometry.lattice import graph as graph
from spatialbayes.data.pattern.point_pattern import pattern as pattern
from spatialbayes.data.read.rasters import raster as raster

__all__ = sorted(name for name, value in globals().items() if callable(value))
