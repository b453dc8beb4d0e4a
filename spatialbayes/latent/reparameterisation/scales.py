"""Coordinates for standard deviations and shares whose posterior may reach a limit.

A density that stays positive at a limit has a long exponential tail in PyMC's log or logit, and a
wall on its other side. These coordinates shorten the tail. Each agrees with PyMC's in value and
slope at the pilot, so `Parameter.unbounded` still says where chains start.
"""

import re
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import special, stats

from spatialbayes.parameters.priors import UNIT, Parameter, to_scipy

# As multiples of the pilot's sd. One that may vanish is a few posterior sds from zero, which puts
# the knee within about one of them. For one that cannot, the map is nearly linear anyway.
KNEE, FAR = 0.3, 3.0
_POSITIVE_AT_ZERO = ("HalfNormal", "HalfCauchy", "Exponential")


def transform_for(parameter: Parameter, pilot: Any) -> Transform | None:
    """Given the pilot's value. None if PyMC's own transform should stay."""
    if type(parameter) is not Parameter or parameter.shape:
        return None
    if (
        re.search(r"(_sd|(?<!over)dispersion)(\[.*\])?$", parameter.name)
        and parameter.prior.distribution in _POSITIVE_AT_ZERO
    ):
        return _Scale(float(pilot))
    return _Share(float(pilot)) if to_scipy(parameter.prior).support() == UNIT else None


class _Scale(Transform):
    """Linear from the knee to `FAR`, and logarithmic outside: few levels leave a long top tail."""

    name, ndim_supp = "scale", 0

    def __init__(self, pilot: float) -> None:
        self.far, self.rate = FAR * pilot, KNEE / FAR
        soft = np.arcsinh(1 / FAR) / self.rate
        self.slope = 1 / (np.hypot(1, FAR) * self.rate * -np.expm1(-soft))
        self.offset = soft + np.log(-np.expm1(-soft)) - self.slope * np.log(pilot)

    def forward(self, value: Any, *inputs: Any) -> Any:
        soft = pt.arcsinh(value / self.far) / self.rate
        return (soft + pt.log1mexp(-soft) - self.offset) / self.slope

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.far * pt.sinh(self.rate * pt.softplus(self.offset + self.slope * value))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        inner = self.offset + self.slope * value
        outer = pt.log(pt.cosh(self.rate * pt.softplus(inner)))
        return np.log(self.far * self.rate * self.slope) + outer - pt.softplus(-inner)


class _Share(Transform):
    """The probit, in which a flat density is normal."""

    name, ndim_supp = "probit", 0

    def __init__(self, pilot: float) -> None:
        probit = special.ndtri(pilot)
        self.slope = pilot * (1 - pilot) / stats.norm.pdf(probit)
        self.offset = probit - self.slope * special.logit(pilot)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (-np.sqrt(2) * pt.erfcinv(2 * value) - self.offset) / self.slope

    def backward(self, value: Any, *inputs: Any) -> Any:
        return 0.5 * pt.erfc((self.offset + self.slope * value) / -np.sqrt(2))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        probit = self.offset + self.slope * value
        return np.log(self.slope / np.sqrt(2 * np.pi)) - 0.5 * probit**2
