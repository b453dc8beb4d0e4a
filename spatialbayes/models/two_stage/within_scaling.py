"""How the differences between areas set the variation inside them.

Totals cannot tell this, so the constants were fitted to real counts known at two scales. The
model's card describes those maps.
"""

from typing import Any

import numpy as np

from spatialbayes.models.two_stage.pieces import Pieces

SPREAD = 0.8  # the sd of the log of an area's own sd
_USUAL_INEQUALITY, _SEEN_INEQUALITY = 0.85, (0.4, 1.6)  # sds of the areas' log sizes
_SLIVER = 4.0  # a log size counts as at most this far from the median


class Scaling:
    median: float  # of the prior of within_scale

    def sd(self, field_sd: Any) -> Any:
        """The median area's conditional sd, over within_scale."""
        raise NotImplementedError

    def words(self, field_sd: str) -> str:
        """The formula of ``sd``."""
        raise NotImplementedError

    def trend(self, field_sd: Any) -> Any:
        """A factor on the pull towards the neighbours."""
        return 1.0

    def area_sds(self, scale: Any, field_sd: Any, spread: Any, xp: Any = np) -> Any:
        """Each area's conditional sd, given standard normals ``spread``."""
        return scale * self.sd(field_sd) * xp.exp(SPREAD * spread)


class RateScaling(Scaling):
    """For cases per person, which vary inside areas about in proportion to the field's sd."""

    median = 1.4

    def sd(self, field_sd: Any) -> Any:
        return field_sd / (1.0 + field_sd)

    def words(self, field_sd: str) -> str:
        return f"{field_sd} / (1 + {field_sd})"


class DensityScaling(Scaling):
    """For people per hectare, who are about as clustered inside areas on any uneven map.

    A large field sd mostly comes from towns or parks that are areas of their own, which leaves less
    to find inside the rest. Very unequal sizes are the mark of such a map.
    """

    median = 1.35

    def __init__(self, pieces: Pieces) -> None:
        ground = np.bincount(pieces.area, pieces.ground * pieces.exposed)
        sizes = np.log(ground[ground > 0])
        inequality = np.clip(sizes - np.median(sizes), -_SLIVER, _SLIVER).std()
        self.factor = float(
            np.exp((_USUAL_INEQUALITY - np.clip(inequality, *_SEEN_INEQUALITY)) / 2)
        )

    def sd(self, field_sd: Any) -> Any:
        return self.factor * field_sd / (0.6**2 + field_sd**2) ** 0.5

    def trend(self, field_sd: Any) -> Any:
        return (1.0 + (field_sd / 2) ** 2) ** -0.5

    def words(self, field_sd: str) -> str:
        return f"{self.factor:.2f} · {field_sd} / √(0.36 + {field_sd}²)"


def named(name: str, pieces: Pieces) -> Scaling:
    return RateScaling() if name == "rate" else DensityScaling(pieces)


def usual(pieces: Pieces) -> str:
    """An exposure that is mostly near its greatest value is a mask, and leaves a density."""
    level = pieces.weight / pieces.ground * pieces.exposed
    near, exposed = pieces.ground @ (level >= level.max() / 2), pieces.ground @ pieces.exposed
    return "density" if near >= exposed / 2 else "rate"
