"""New responses from a model's prior or from given parameter values."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialbayes.data.geometry import cells
from spatialbayes.errors import DataError, suggest, whole_number
from spatialbayes.models.base import Specification, specification_of
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import Parameter


def simulate(
    model: pm.Model, params: Mapping[str, Any] | pd.Series | None = None, seed: int | None = None
) -> xr.Dataset:
    """A copy of the model's data with a simulated response; missing responses stay missing.

    Parameters
    ----------
    params
        Values by the labels of ``fit.summary()``, such as ``{"coef[slope]": 0.1}``. A vector may
        be given whole, as a sequence or a dict by term, and so may a field. Whatever is not given
        is drawn from its prior. The attribute ``simulated_from`` holds the values used, as JSON.
    """
    specification = specification_of(model)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
    values, _ = values_from(specification, {} if params is None else params, rng)
    used = json.dumps(specification.labelled(values))
    result = cells.like(specification.simulate(values, rng), specification.axes)
    return result.copy(deep=True).assign_attrs(simulated_from=used)


def values_from(
    specification: Specification, params: Any, rng: np.random.Generator
) -> tuple[dict[str, Any], list[str]]:
    """Every parameter by name, and the labels of those that had to be drawn from the prior."""
    given, values = _flatten(params), dict[str, Any]()
    absent = [
        label
        for parameter in specification.parameters
        for label in specification.labels_of(parameter)
        if label not in given and parameter.name not in given
    ]
    # Backwards, because a prior may depend on a parameter that is listed after its own.
    for parameter in reversed(specification.parameters):
        name, value = parameter.name, np.array(parameter.draw(rng, values))
        drawn, first = value.copy(), specification.labels_of(parameter)[0]
        level_given = name in given or first in given
        if name in given:
            value = _numbers(name, given.pop(name), parameter.shape)
        for position, label in enumerate(specification.labels_of(parameter)):
            if label in given:
                value[position] = _numbers(label, given.pop(label), ())
        if isinstance(parameter, Parameter):
            parameter.require_valid(value)
        elif not level_given:
            value = parameter.with_level_of(drawn, value)
        values[name] = value
    used = specification.labelled(values)
    shapes = {name: e.shape for e in specification.effects for name in (e.name, *e.parts)}
    for name, value in given.items():
        if name not in shapes:
            raise DataError(
                f"The model has no parameter {name!r}. {suggest(name, [*used, *shapes])}"
            )
        values[name] = _numbers(name, value, shapes[name])
    return values, absent


def _flatten(params: Any) -> dict[str, Any]:
    if not isinstance(params, Mapping | pd.Series):
        raise DataError("params must be a dict or Series by label, such as fit.summary()['mean'].")
    flat: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}[{label}]": item for label, item in value.items()}
        else:
            flat[name] = value
    return flat


def _numbers(label: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.shape != shape or not np.isfinite(array).all():
        wanted = f"finite numbers of shape {shape}" if shape else "a finite number"
        raise DataError(f"{label} must be {wanted}, not {value!r}.")
    return array.astype(float)
