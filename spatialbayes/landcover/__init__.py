"""Simulated maps of land-cover change, from a fit of ``sb.models.transitions``."""

from spatialbayes.data.classes import predictors
from spatialbayes.landcover.evaluation import evaluate
from spatialbayes.landcover.scoring import skill
from spatialbayes.landcover.selection import select
from spatialbayes.landcover.semivariograms import variograms
from spatialbayes.landcover.simulation import simulate
from spatialbayes.landcover.summaries import fragmentation, most_likely

__all__ = [
    "evaluate",
    "fragmentation",
    "most_likely",
    "predictors",
    "select",
    "simulate",
    "skill",
    "variograms",
]
