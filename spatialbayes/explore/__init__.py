"""Descriptions of spatial pattern that need no model."""

from spatialbayes.explore.association import log_odds_ratios
from spatialbayes.explore.autocorrelation import moran
from spatialbayes.explore.variograms import variogram

__all__ = ["log_odds_ratios", "moran", "variogram"]
