"""Descriptions of spatial pattern that need no model."""

from spatialbayes.explore.association import log_odds_ratios

__all__ = ["log_odds_ratios"]
