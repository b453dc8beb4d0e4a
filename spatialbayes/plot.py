"""Figures that do not belong to one fit. Those that do are under ``fit.plot``."""

from spatialbayes.report.plots import log_odds_ratios, parameters, variogram

__all__ = ["log_odds_ratios", "parameters", "variogram"]
