"""Land-cover change: simulated from a fit of ``sb.models.transitions``, or detected in images."""

from spatialbayes.data.classes import predictors
from spatialbayes.landcover.components import noise_fractions, purity
from spatialbayes.landcover.detection import affected_area, detect
from spatialbayes.landcover.evaluation import evaluate
from spatialbayes.landcover.scoring import skill
from spatialbayes.landcover.selection import select
from spatialbayes.landcover.semivariograms import variograms
from spatialbayes.landcover.simulation import simulate
from spatialbayes.landcover.summaries import fragmentation, most_likely
from spatialbayes.landcover.unmixing import endmembers, unmix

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
