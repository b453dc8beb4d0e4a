"""Land-cover change: simulated from a fit of ``sb.models.transitions``, or detected in images."""

from spatialbayes.data.derive.classes import predictors as predictors
from spatialbayes.landcover.change.evaluation import evaluate as evaluate
from spatialbayes.landcover.change.selection import select as select
from spatialbayes.landcover.change.semivariograms import variograms as variograms
from spatialbayes.landcover.change.simulation import simulate as simulate
from spatialbayes.landcover.change.skill import skill as skill
from spatialbayes.landcover.change.summaries import (
    fragmentation as fragmentation,
    most_likely as most_likely,
)
from spatialbayes.landcover.imagery.detection import (
    affected_area as affected_area,
    detect as detect,
)
from spatialbayes.landcover.imagery.forest import forest_mask as forest_mask
from spatialbayes.landcover.imagery.noise_fraction import (
    noise_fractions as noise_fractions,
    purity as purity,
)
from spatialbayes.landcover.imagery.radiometry import reflectance as reflectance
from spatialbayes.landcover.imagery.sites import (
    detection_accuracy as detection_accuracy,
    new_sites as new_sites,
)
from spatialbayes.landcover.imagery.unmixing import endmembers as endmembers, unmix as unmix

__all__ = sorted(name for name, value in globals().items() if callable(value))
