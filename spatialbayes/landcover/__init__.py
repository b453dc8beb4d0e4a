"""Land-cover change: simulated from a fit of ``sb.models.transitions``, or detected in images."""

from spatialbayes.data.derive.classes import predictors
from spatialbayes.landcover.change.evaluation import evaluate
from spatialbayes.landcover.change.selection import select
from spatialbayes.landcover.change.semivariograms import variograms
from spatialbayes.landcover.change.simulation import simulate
from spatialbayes.landcover.change.skill import skill
from spatialbayes.landcover.change.summaries import fragmentation, most_likely
from spatialbayes.landcover.imagery.detection import affected_area, detect
from spatialbayes.landcover.imagery.noise_fraction import noise_fractions, purity
from spatialbayes.landcover.imagery.unmixing import endmembers, unmix

__all__ = [
    "affected_area",
    "detect",
    "endmembers",
    "evaluate",
    "fragmentation",
    "most_likely",
    "noise_fractions",
    "predictors",
    "purity",
    "select",
    "simulate",
    "skill",
    "unmix",
    "variograms",
]
