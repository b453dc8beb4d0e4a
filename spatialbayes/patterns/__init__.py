"""Point patterns: their summaries, the interactions of Gibbs processes, and diagnostics."""

from spatialbayes.models.point_process.gibbs.interactions import (
    AreaInteraction,
    Geyer,
    MultiStrauss,
    Strauss,
)
from spatialbayes.patterns.direction_distribution import directions
from spatialbayes.patterns.envelopes import envelope
from spatialbayes.patterns.intensities import intensity
from spatialbayes.patterns.profile_likelihood import profile, table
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
