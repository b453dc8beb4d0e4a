"""Figures that do not belong to one fit. Those that do are under ``fit.plot``."""

from spatialbayes.report.changes import indicator_variograms
from spatialbayes.report.patterns import envelope, pattern, rose
from spatialbayes.report.plots import log_odds_ratios, parameters, variogram
from spatialbayes.report.residuals import residuals

__all__ = [
    "envelope",
    "indicator_variograms",
    "log_odds_ratios",
    "parameters",
    "pattern",
    "residuals",
    "rose",
    "variogram",
]
