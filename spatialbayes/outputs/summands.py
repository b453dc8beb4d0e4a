"""What a model hands over to be added up over regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import shapely

from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Surface


@dataclass(frozen=True)
class Summand:
    """A surface, with what only its model knows about sums of it."""

    surface: Surface
    order: Array | None = None  # of the draws, with those that share a factorisation together
    window: shapely.Geometry | None = None  # outside which nothing counts, in the rows' CRS
    windows: Sequence[shapely.Geometry] = ()  # of each pattern, if the window is their union
    area: Array | None = None  # of each row's cell, if the values are per unit of area
    parts: int = 1  # into which each cell was divided, and which share a weight that is given
    integral: str = ""  # if they are, what they add up to
    refusal: str = ""  # why a plain sum makes no sense, and the remedy
    caveat: str = ""  # why a sum may not be what it seems
