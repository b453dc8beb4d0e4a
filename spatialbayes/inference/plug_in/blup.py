"""The classical kriging predictor, at fixed covariance parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from spatialbayes.data import stored
from spatialbayes.data.geometry import cells, lattice
from spatialbayes.errors import DataError, examples
from spatialbayes.inference.plug_in.maximum_likelihood import maximised, require_unpenalised
from spatialbayes.inference.simulation import values_from
from spatialbayes.models import original_units
from spatialbayes.models.base import specification_of


def blup(
    model: pm.Model,
    new: xr.Dataset | None = None,
    params: Mapping[str, Any] | pd.Series | None = None,
    *,
    target: str | None = None,
) -> xr.Dataset:
    """The best linear unbiased predictor of a new observation, laid out like ``fit.predict``.

    It takes the covariance as known, so its intervals are narrower than the posterior's. The
    coefficients are estimated by generalised least squares, and their uncertainty is included.

    After ``log(y) ~`` or ``sqrt(y) ~``, the linear predictor and its sd are ``transformed_mean``
    and ``transformed_sd``. The usual four layers describe that normal distribution carried back to
    the units of ``y``, so a log gives the mean ``exp(transformed_mean + transformed_sd**2 / 2)``.

    Parameters
    ----------
    model
        From ``kriging`` or ``cokriging``.
    params
        Every covariance parameter, by the labels of ``fit.summary()``. Default: the REML estimates.
    """
    specification = specification_of(model)
    require_unpenalised(specification)
    if params is None:
        params = specification.labelled(maximised(specification, "reml").values)
    values, drawn = values_from(specification, params, np.random.default_rng(0))
    unused = {label for own in specification.prior_scales for label in specification.labels_of(own)}
    if absent := [label for label in drawn if "coef[" not in label and label not in unused]:
        raise DataError(f"params lacks {examples(absent, 12)}. Give every covariance parameter.")
    new = stored.as_fitted(new, specification.data)
    data = specification.data if new is None else lattice.prepare(new)
    target = target or specification.targets[0]
    rows, label, (mean, variance) = specification.plug_in(values, target, data)
    lower, upper = mean + np.sqrt(variance) * stats.norm.ppf([[0.025], [0.975]])
    layers = {"mean": mean, "sd": np.sqrt(variance), "lower": lower, "upper": upper}
    if (scored := original_units.response_of(specification, target)) and scored.transform:
        back = scored.transform.inverse
        expected, spread = scored.transform.moments(mean, variance)
        modelled = {"transformed_mean": mean, "transformed_sd": layers["sd"]}
        bounds = {"lower": back(lower), "upper": back(upper)}
        layers = {"mean": expected, "sd": np.sqrt(spread), **bounds, **modelled}
    result = xr.Dataset({name: rows.spread(layer) for name, layer in layers.items()})
    result = cells.like(result, specification.axes if new is None else cells.axes_of(new))
    return result.assign_attrs(long_name=label, target=target, scale="observation")
