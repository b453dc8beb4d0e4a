"""Model factories. Each takes an ``xarray.Dataset`` and returns a ``pymc.Model``."""

from spatialbayes.models._car_regression import car_regression
from spatialbayes.models._cokriging import cokriging
from spatialbayes.models._deforestation import deforestation
from spatialbayes.models._deforestation_table import deforestation_table
from spatialbayes.models._disaggregation import disaggregation
from spatialbayes.models._glmm import glmm
from spatialbayes.models._kriging import kriging
from spatialbayes.models._point_process import point_process
from spatialbayes.models._transitions import transitions
from spatialbayes.models._two_stage import two_stage
from spatialbayes.parts.specification import KINDS as _KINDS  # noqa: F401 - filled by the above

__all__ = [
    "car_regression",
    "cokriging",
    "deforestation",
    "deforestation_table",
    "disaggregation",
    "glmm",
    "kriging",
    "point_process",
    "transitions",
    "two_stage",
]
