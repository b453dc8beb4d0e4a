"""Figures that do not belong to one fit. Those that do are under ``fit.plot``."""

from spatialbayes.report.plots.landcover import indicator_variograms
from spatialbayes.report.plots.pattern_residuals import residuals
from spatialbayes.report.plots.patterns import envelope, pattern, rose
from spatialbayes.report.plots.posterior import log_odds_ratios, parameters, variogram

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
