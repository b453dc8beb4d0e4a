"""Point patterns: their summaries, the interactions of Gibbs processes, and diagnostics."""

from spatialbayes.parts.interactions import AreaInteraction, Geyer, MultiStrauss, Strauss
from spatialbayes.patterns.bearings import directions
from spatialbayes.patterns.choosing import profile, table
from spatialbayes.patterns.envelopes import envelope
from spatialbayes.patterns.intensities import intensity
from spatialbayes.patterns.residual_maps import residuals
from spatialbayes.patterns.summaries import summary

__all__ = [
    "AreaInteraction",
    "Geyer",
    "MultiStrauss",
    "Strauss",
    "directions",
    "envelope",
    "intensity",
    "profile",
    "residuals",
    "summary",
    "table",
]
