"""Descriptions of spatial pattern that need no model."""

from spatialbayes.explore.association import log_odds_ratios
from spatialbayes.explore.autocorrelation import moran

__all__ = ["log_odds_ratios", "moran"]
