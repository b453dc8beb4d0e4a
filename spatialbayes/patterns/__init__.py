"""Point patterns: their summaries, the interactions of Gibbs processes, and diagnostics."""

from spatialbayes.models.point_process.gibbs.interactions import (
    AreaInteraction,
    Geyer,
    MultiStrauss,
    Strauss,
)
from spatialbayes.patterns.exploratory.directions import directions
from spatialbayes.patterns.exploratory.envelopes import envelope
from spatialbayes.patterns.exploratory.kernel_intensity import intensity
from spatialbayes.patterns.exploratory.summary_functions import summary
from spatialbayes.patterns.fitted.profile_likelihood import profile, table
from spatialbayes.patterns.fitted.residual_maps import residuals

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
