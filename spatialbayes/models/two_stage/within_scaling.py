"""How the differences between areas set the variation inside them.

Totals cannot tell this, so the constants were fitted to real counts known at two scales. The
model's card describes those maps.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spatialbayes.backend.shared_data import shared
from spatialbayes.models.two_stage.area_noise import EMPTY
from spatialbayes.models.two_stage.pieces import Pieces
from spatialbayes.numerics import Array

SPREAD = 0.8  # the sd of the log of an area's own sds
_SLIVER = 4.0  # a log size counts as at most this far from the median
_LEAST_STEP = 0.05  # in log density; smaller differences between areas count as none

# The logs of the factors on a density's sd: a slope, and the range of its feature on those maps.
_INEQUALITY = -0.62, (-0.45, 0.75)  # the sd of the log sizes, less the usual one
_SMOOTHNESS = -0.71, (-0.5, 0.65)
_ROUGHNESS = 0.32, (-1.1, 2.4)
_SIZE = 0.16, (-3.0, 3.0)
_USUAL_INEQUALITY = 0.85


class Tilt(NamedTuple):
    """By area, a plane's sd and its standard normal slopes."""

    sd: Any
    east: Any
    north: Any


class Variation(NamedTuple):
    """The size of the random part, by area."""

    sd: Any  # the intrinsic CAR's conditional one
    tilt: Tilt | None

    def map(self, function: Callable[[Any], Any]) -> "Variation":
        return Variation(function(self.sd), self.tilt and Tilt(*map(function, self.tilt)))


class RateScaling:
    """For cases per person, which vary inside areas about in proportion to the field's sd."""

    median = 1.4  # of the prior of within_scale
    normals = ("spread",)  # the standard normals that each area needs

    def trend(self, field_sd: Any) -> Any:
        """A factor on the pull towards the neighbours."""
        return 1.0

    def variation(
        self, scale: Any, field_sd: Any, normals: Mapping[str, Any], xp: Any = np
    ) -> Variation:
        level = scale * (field_sd / (1.0 + field_sd))
        return Variation(level * xp.exp(SPREAD * normals["spread"]), None)

    def words(self, scale: str, field_sd: str) -> str:
        return (
            "an intrinsic CAR over the area's pixels, with a median sd of "
            f"{scale} · {field_sd} / (1 + {field_sd})"
        )


class DensityScaling:
    """For people per hectare, who are about as clustered inside areas on any uneven map."""

    median, normals = 1.35, ("spread", "tilt_spread", "tilt_east", "tilt_north")

    def __init__(self, pieces: Pieces, totals: Array, adjacency: sp.csr_array) -> None:
        self.factors = area_factors(pieces, totals, adjacency)

    def trend(self, field_sd: Any) -> Any:
        return 1.38 * (1.0 + (field_sd / 2) ** 2) ** -0.5

    def variation(
        self, scale: Any, field_sd: Any, normals: Mapping[str, Any], xp: Any = np
    ) -> Variation:
        level = 0.69 * scale * field_sd / (0.54 + field_sd**2) ** 0.5
        own = level * xp.exp(SPREAD * normals["spread"])
        tilt = 0.59 * level * xp.exp(1.1 * normals["tilt_spread"])
        factors = self.factors if xp is np else shared(self.factors)
        return Variation(factors * own, Tilt(tilt, normals["tilt_east"], normals["tilt_north"]))

    def words(self, scale: str, field_sd: str) -> str:
        return (
            f"a random plane, with a median sd of 0.6 · {scale} · {field_sd} / √(0.5 + "
            f"{field_sd}²), + an intrinsic CAR over the area's pixels, with "
            f"{self.factors.min():.2f} to {self.factors.max():.2f} times that sd"
        )


type Scaling = RateScaling | DensityScaling


def area_factors(pieces: Pieces, totals: Array, adjacency: sp.csr_array) -> Array:
    """How much more than usual a density varies inside each area, judged from the areas alone.

    There is less to find if sizes are very unequal, since towns are then areas of their own, or if
    density changes smoothly across the map. There is more in an area that is large, or unlike its
    neighbours.
    """
    sizes = np.log(np.bincount(pieces.area, pieces.ground))
    sizes -= np.median(sizes)
    smoothness, roughness = _contrasts(pieces, totals, adjacency)
    features = (
        (_INEQUALITY, np.clip(sizes, -_SLIVER, _SLIVER).std() - _USUAL_INEQUALITY),
        (_SMOOTHNESS, np.log(smoothness)),
        (_ROUGHNESS, np.log(roughness)),
        (_SIZE, sizes),
    )
    return np.exp(sum(slope * np.clip(value, *seen) for (slope, seen), value in features))


def _contrasts(pieces: Pieces, totals: Array, adjacency: sp.csr_array) -> tuple[float, Array]:
    """The spread of log density over the map, and by area its steps to the neighbours.

    Both are over the median step between neighbours. An area's mean counts that as one more step.
    """
    known = np.flatnonzero(~np.isnan(totals) & (np.bincount(pieces.area, pieces.exposed) > 0))
    own, other = adjacency[known][:, known].nonzero()
    if not own.size:
        return 1.0, np.ones(len(totals))
    level = np.log((totals + 0.5)[known] / np.bincount(pieces.area, pieces.weight)[known])
    level = np.maximum(level - np.median(level), -EMPTY)
    steps = np.abs(level[own] - level[other])
    usual, spread = (max(np.median(sizes), _LEAST_STEP) for sizes in (steps, np.abs(level)))
    relative = np.maximum(steps, _LEAST_STEP) / usual
    sums, counts = (np.bincount(known[own], weights, len(totals)) for weights in (relative, None))
    return spread / usual, (sums + 1.0) / (counts + 1.0)


def usual(pieces: Pieces) -> str:
    """An exposure that is mostly near its greatest value is a mask, and leaves a density."""
    level = pieces.weight / pieces.ground * pieces.exposed
    near, exposed = pieces.ground @ (level >= level.max() / 2), pieces.ground @ pieces.exposed
    return "density" if near >= exposed / 2 else "rate"
