"""Model factories. Each takes an ``xarray.Dataset`` and returns a ``pymc.Model``."""

from spatialbayes.models.car.model import car_regression
from spatialbayes.models.deforestation.model import deforestation
from spatialbayes.models.deforestation.model_table import deforestation_table
from spatialbayes.models.glmm import glmm
from spatialbayes.models.kriging.cokriging import cokriging
from spatialbayes.models.kriging.model import kriging
from spatialbayes.models.point_process.model import point_process
from spatialbayes.models.transitions.model import transitions
from spatialbayes.models.two_stage.disaggregation import disaggregation
from spatialbayes.models.two_stage.model import two_stage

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
