"""The eleven deforestation models that Tanaka and Nishii compare."""

import warnings
from collections.abc import Sequence

import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.errors import DataWarning, warn
from spatialbayes.models.deforestation.model import Deforestation

_SMOOTH = [(g, h) for g in ("linear", "quadratic", "power") for h in ("log_shift", "log_ratio")]
_INDEPENDENT = [("power", "steps"), ("steps", "log_shift"), ("steps", "log_ratio"), *_SMOOTH]
_MODELS = [(*forms, "independent") for forms in _INDEPENDENT] + [
    (*forms, "car") for forms in _SMOOTH[-2:]
]


def deforestation_table(
    data: xr.Dataset,
    cover: str,
    population: str,
    relief: str,
    *,
    forested_only: bool = False,
    population_edges: Sequence[float] | None = None,
    relief_edges: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Fit the paper's Table 2.2 by maximum likelihood; the arguments are `deforestation`'s.

    There is a row for each model, numbered as in the paper, with its ``g``, ``h`` and ``errors``,
    its number of ``parameters``, ``loglik``, ``aic`` and ``rank``, and its estimates but the steps.
    """
    layers = {"cover": cover, "population": population, "relief": relief}
    edges = {"population_edges": population_edges, "relief_edges": relief_edges}
    rows = []
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always", DataWarning)
        for g, h, errors in _MODELS:
            forms = {"g": g, "h": h, "errors": errors}
            model = Deforestation(
                data, None, **layers, forested_only=forested_only, **edges, **forms
            )
            maximum = model.maximise("ml")
            estimates = model.labelled(maximum.values)
            row = forms | {"parameters": len(estimates), "loglik": maximum.loglik}
            rows.append(row | {name: value for name, value in estimates.items() if "[" not in name})
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warn(message, category)  # once, not eleven times
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="model"))
    table["noise_sd"] = table.pop("noise_sd")
    table.insert(5, "aic", 2 * (table["parameters"] - table["loglik"]))
    table.insert(6, "rank", table["aic"].rank(method="min").astype(int))
    return table
