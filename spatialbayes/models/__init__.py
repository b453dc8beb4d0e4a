"""Model factories. Each takes an ``xarray.Dataset`` and returns a ``pymc.Model``."""

from spatialbayes.models._car_regression import car_regression
from spatialbayes.models._deforestation import deforestation
from spatialbayes.models._deforestation_table import deforestation_table
from spatialbayes.models._disaggregation import disaggregation
from spatialbayes.models._glmm import glmm
from spatialbayes.models._two_stage import two_stage
from spatialbayes.parts.specification import Specification as _Specification

__all__ = [
    "car_regression",
    "deforestation",
    "deforestation_table",
    "disaggregation",
    "glmm",
    "two_stage",
]

# By the name of its factory, which is what recipes and saved fits record.
_KINDS = {kind.kind: kind for kind in _Specification.__subclasses__()}
