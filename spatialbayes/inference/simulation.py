"""New responses from a model's prior or from given parameter values."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialbayes.data import cells
from spatialbayes.errors import DataError, suggest, whole_number
from spatialbayes.numerics import Array
from spatialbayes.parts.priors import Parameter
from spatialbayes.parts.specification import Specification, specification_of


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
    values = {
        parameter.name: np.array(parameter.draw(rng)) for parameter in specification.parameters
    }
    places = _places(specification)
    shapes = {effect.name: effect.shape for effect in specification.effects}
    shapes |= {name: value.shape for name, value in values.items()}
    for label, value in _flatten({} if params is None else params).items():
        if label in places:
            name, position = places[label]
            values[name][position] = _numbers(label, value, ())
        elif label in shapes:
            values[label] = _numbers(label, value, shapes[label])
        else:
            raise DataError(f"The model has no parameter {label!r}. {suggest(label, places)}")
    for parameter in specification.parameters:
        if isinstance(parameter, Parameter):
            (low, high), value = parameter.limits, values[parameter.name]
            if np.any((value <= low) | (value >= high)):
                raise DataError(f"{parameter.name} must lie strictly between {low:g} and {high:g}.")
    used = {label: float(values[name][position]) for label, (name, position) in places.items()}
    result = cells.like(specification.simulate(values, rng), specification.axes)
    return result.copy(deep=True).assign_attrs(simulated_from=json.dumps(used))


def _places(specification: Specification) -> dict[str, tuple[str, Any]]:
    places: dict[str, tuple[str, Any]] = {}
    for parameter in specification.parameters:
        name = parameter.name
        if parameter.labels is None:
            places[name] = (name, ())
        else:
            places |= {f"{name}[{label}]": (name, k) for k, label in enumerate(parameter.labels)}
    return places


def _flatten(params: Any) -> dict[str, Any]:
    if not isinstance(params, Mapping | pd.Series):
        raise DataError("params must be a dict or Series by label, such as fit.summary()['mean'].")
    flat = {}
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
