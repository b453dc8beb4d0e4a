"""Point patterns: their summaries, the interactions of Gibbs processes, and diagnostics."""

from spatialbayes.data.pattern.collection import split as split
from spatialbayes.models.point_process.gibbs.interactions import (
    AreaInteraction as AreaInteraction,
    Geyer as Geyer,
    Hybrid as Hybrid,
    MultiStrauss as MultiStrauss,
    Strauss as Strauss,
)
from spatialbayes.patterns.exploratory.directions import directions as directions
from spatialbayes.patterns.exploratory.envelopes import envelope as envelope
from spatialbayes.patterns.exploratory.kernel_intensity import intensity as intensity
from spatialbayes.patterns.exploratory.summary_functions import summary as summary
from spatialbayes.patterns.fitted.interaction_table import table as table
from spatialbayes.patterns.fitted.profile_likelihood import profile as profile
from spatialbayes.patterns.fitted.residual_maps import residuals as residuals

__all__ = sorted(name for name, value in globals().items() if callable(value))
