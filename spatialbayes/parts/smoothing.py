"""The formula term ``s(x)``: a line, and wiggles whose coefficients share a standard deviation."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from formulaic.utils.stateful_transforms import stateful_transform
from pymc.logprob.transforms import Transform

from spatialbayes.errors import DataError, whole_number
from spatialbayes.numerics.smooths import Wiggles
from spatialbayes.parts.priors import Parameter, Prior, Priors

KNOTS, MOST_KNOTS = 10, 40
_WIGGLE = re.compile(r"(s\(.*\))\[\d+\]")


@stateful_transform
def columns(x: Any, k: int = KNOTS, _state: Any = None) -> dict[Any, Any]:
    """The line under the key 0, then the wiggles from the broadest to the finest."""
    if np.asarray(x).dtype.kind not in "biuf":
        raise DataError("s() needs numbers. Use a category without it.")
    values = np.asarray(x, dtype=float)
    if "wiggles" not in _state:
        if whole_number("k of s()", k, 3) > MOST_KNOTS:
            raise DataError(f"s() takes at most k={MOST_KNOTS} knots, not {k}.")
        if not np.isfinite(values).all() or not np.ptp(values):
            return {0: values}  # the design's own checks say what is wrong with it
        _state["wiggles"] = Wiggles.of(values, k)
    return dict(enumerate([values, *_state["wiggles"](values).T]))


def is_smooth(expression: str) -> bool:
    return re.search(r"(?<![\w.])s\s*\(", expression) is not None


def smooths_of(terms: Sequence[str]) -> list[str | None]:
    """By column of a design, the smooth that it is a wiggle of."""
    return [found[1] if (found := _WIGGLE.fullmatch(term)) else None for term in terms]


def scale_of(name: str, smooths: Sequence[str], unit: float, priors: Priors) -> Parameter:
    found = priors.parameter(name, Prior("HalfNormal", sigma=unit), labels=smooths)
    if type(found) is not Parameter or found.prior.distribution in ("Beta", "Uniform"):
        return found
    return _Scale(name, found.prior, name, found.limits, found.labels, knee=unit / 2)


@dataclass(frozen=True)
class _Scale(Parameter):
    """Sampled on a log scale only below the knee.

    An sd that may vanish has a long tail in its logarithm. Trajectories gather speed there, and
    would diverge where the prior then falls as a double exponential.
    """

    knee: float = field(kw_only=True)

    def _unbounded(self, sampled: Any) -> Any:
        return sampled / self.knee + np.log(-np.expm1(-sampled / self.knee))

    def bounded(self, unbounded: Any, xp: Any = np) -> tuple[Any, Any]:
        log_slope = np.log(self.knee) - xp.logaddexp(0.0, -unbounded)
        return self.knee * xp.logaddexp(0.0, unbounded), log_slope

    def _sampling(self) -> dict[str, Any]:
        return {"default_transform": _Softplus(self.knee)}


class _Softplus(Transform):
    name, ndim_supp = "softplus", 0

    def __init__(self, knee: float) -> None:
        self.knee = knee

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.knee + pt.log1mexp(-value / self.knee)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.knee * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.knee) - pt.softplus(-value)
