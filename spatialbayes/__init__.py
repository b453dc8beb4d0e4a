"""Hierarchical Bayesian spatial models for PyMC."""

import importlib
from typing import TYPE_CHECKING, Any

from spatialbayes.errors import DataError, DataWarning, FitWarning

if TYPE_CHECKING:
    from spatialbayes import data, datasets, explore, extend, landcover, models, patterns, plot
    from spatialbayes.exporting.formats import export
    from spatialbayes.fitting.batches import fit_all
    from spatialbayes.fitting.comparison import compare
    from spatialbayes.fitting.fits import Fit, fit, load
    from spatialbayes.inference.plug_in.blup import blup
    from spatialbayes.inference.plug_in.maximum_likelihood import mle
    from spatialbayes.inference.simulation import simulate
    from spatialbayes.parameters.priors import Prior

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "DataWarning",
    "Fit",
    "FitWarning",
    "Prior",
    "blup",
    "compare",
    "data",
    "datasets",
    "explore",
    "export",
    "extend",
    "fit",
    "fit_all",
    "landcover",
    "load",
    "mle",
    "models",
    "patterns",
    "plot",
    "simulate",
]

# PyMC and the GIS stack take seconds to import, so each name is fetched on first use.
_HOMES = {
    "Fit": "fitting.fits",
    "Prior": "parameters.priors",
    "blup": "inference.plug_in.blup",
    "compare": "fitting.comparison",
    "export": "exporting.formats",
    "fit": "fitting.fits",
    "fit_all": "fitting.batches",
    "load": "fitting.fits",
    "mle": "inference.plug_in.maximum_likelihood",
    "simulate": "inference.simulation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
