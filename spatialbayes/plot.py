"""Figures that do not belong to one fit. Those that do are under ``fit.plot``."""

from spatialbayes.report.plots.landcover import indicator_variograms as indicator_variograms
from spatialbayes.report.plots.patterns import (
    envelope as envelope,
    pattern as pattern,
    residuals as residuals,
    rose as rose,
)
from spatialbayes.report.plots.posterior import (
    log_odds_ratios as log_odds_ratios,
    parameters as parameters,
    variogram as variogram,
)
from spatialbayes.report.plots.totals import index as index, totals as totals

__all__ = sorted(name for name, value in globals().items() if callable(value))
