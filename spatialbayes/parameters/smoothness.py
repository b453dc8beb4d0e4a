"""The standard deviation of a smooth's spline coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from spatialbayes.parameters.priors import Parameter, Prior, Priors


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
