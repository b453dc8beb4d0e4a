"""Model factories. Each takes an ``xarray.Dataset`` and returns a ``pymc.Model``."""

from spatialbayes.models._disaggregation import disaggregation
from spatialbayes.models._two_stage import two_stage

__all__ = ["disaggregation", "two_stage"]
