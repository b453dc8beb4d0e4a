"""Model factories. Each takes an ``xarray.Dataset`` and returns a ``pymc.Model``."""

from spatialbayes.models.car.model import car_regression as car_regression
from spatialbayes.models.deforestation.model import deforestation as deforestation
from spatialbayes.models.deforestation.model_table import deforestation_table as deforestation_table
from spatialbayes.models.glmm.joint import joint as joint
from spatialbayes.models.glmm.model import glmm as glmm
from spatialbayes.models.kriging.cokriging import cokriging as cokriging
from spatialbayes.models.kriging.model import kriging as kriging
from spatialbayes.models.point_process.model import point_process as point_process
from spatialbayes.models.transitions.model import transitions as transitions
from spatialbayes.models.two_stage.disaggregation import disaggregation as disaggregation
from spatialbayes.models.two_stage.model import two_stage as two_stage

__all__ = sorted(name for name, value in globals().items() if callable(value))
