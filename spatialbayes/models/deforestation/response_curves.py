"""The two terms of Tanaka and Nishii's forest trend: g of population, and h of relief."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialbayes.errors import DataError, examples, warn
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.priors import REAL, Parameter, Prior, Priors, Rescaled

POPULATION_EDGES = np.expm1([3.0, 4.0, 4.5, 5.0, 5.5, 6.0, 7.0, 8.0])
RELIEF_EDGES = np.arange(20.0, 301.0, 20.0)
EXPONENTS = {"power": None, "linear": 1.0, "quadratic": 2.0}

_COVER, _CHANGE = Prior("Gamma", alpha=2, beta=2), Prior("Normal", mu=0, sigma=0.5)


@dataclass(frozen=True)
class FreeParameter:
    """How an optimiser sees a parameter: its candidate starts and limits, maybe as logarithms."""

    parameter: Parameter
    starts: Sequence[float]
    limits: tuple[float, float] = REAL
    logged: bool = False


class ResponseCurve:
    """A function of one variable. Values may carry a leading axis of draws, as columns."""

    free: list[FreeParameter]

    def features(self, x: Array) -> list[Array]:
        """What does not depend on the parameters."""
        return [x]

    def __call__(self, values: Values, features: Sequence[Any], xp: Any = np) -> Any:
        raise NotImplementedError

    def natural(self, values: dict[str, Any]) -> dict[str, Any]:
        """The reported values, from the optimiser's."""
        return values


def _baseline(priors: Priors) -> FreeParameter:
    return FreeParameter(priors.parameter("baseline_cover", _COVER), (0.5,), (0.0, np.inf))


class Decay(ResponseCurve):
    """``gamma * exp(-alpha * N**beta)``.

    The data pin ``alpha * N**beta`` at a typical N far better than alpha, so that product is what
    is optimised, sampled and given the default prior.
    """

    def __init__(self, people: Array, exponent: float | None, priors: Priors) -> None:
        self.exponent, self.typical = exponent, float(people[people > 0].mean())
        name = priors.pick("base_trend", "base_trend_at_mean") or "base_trend_at_mean"
        alpha = priors.parameter(name, Prior("LogNormal", mu=-1.0, sigma=1.5))
        if name != "base_trend":
            alpha = Rescaled("base_trend", alpha.prior, name, alpha.limits, factor=self._factor)
        self.free = [FreeParameter(alpha, (0.1, 1.0), (1e-8, 1e3), True)]
        if exponent is None:
            beta = priors.parameter("cohort_spurt", Prior("LogNormal", mu=0.0, sigma=0.6))
            self.free.append(FreeParameter(beta, (0.5, 1.5), (0.01, 10.0), True))
        self.free.append(_baseline(priors))

    def _factor(self, values: Values) -> Any:
        return self.typical ** -(self.exponent or values["cohort_spurt"])

    def natural(self, values: dict[str, Any]) -> dict[str, Any]:
        return values | {"base_trend": values["base_trend"] * self._factor(values)}

    def features(self, x: Array) -> list[Array]:
        return [np.log(np.where(x > 0, x, 1.0)), (x > 0) * 1.0]  # no 0 * log(0) in the gradient

    def __call__(self, values: Values, features: Sequence[Any], xp: Any = np) -> Any:
        power = xp.exp((self.exponent or values["cohort_spurt"]) * features[0]) * features[1]
        return values["baseline_cover"] * xp.exp(-values["base_trend"] * power)


class Logarithm(ResponseCurve):
    """``delta * log(R / theta)`` or ``delta * log(R - theta + 1)`` above theta, and 0 below."""

    def __init__(self, relief: Array, ratio: bool, priors: Priors) -> None:
        self.ratio, rough = ratio, relief[relief > 0]
        middle = float(np.median(rough))
        # A threshold with hardly a cell above it would leave the gain without data.
        highest = float(np.quantile(rough, 0.9))
        theta = priors.parameter("relief_threshold", Prior("Uniform", lower=0, upper=highest))
        starts = np.quantile(rough, [0.02, 0.15, 0.4, 0.75]).tolist()
        self.free = [
            FreeParameter(priors.parameter("relief_gain", _CHANGE, REAL), (0.1,)),
            FreeParameter(theta, starts, (1e-4 * middle, rough.max()), True),
        ]

    def __call__(self, values: Values, features: Sequence[Any], xp: Any = np) -> Any:
        theta = values["relief_threshold"]
        excess = xp.maximum(features[0] - theta, 0.0)
        return values["relief_gain"] * xp.log1p(excess / theta if self.ratio else excess)


class Steps(ResponseCurve):
    """The change from the first interval. With a ``level``, that interval's value is added."""

    def __init__(self, name: str, edges: Array, priors: Priors, level: bool) -> None:
        self.name, self.edges, self.level = name, edges, level
        labels = [f"{edge:.6g}" for edge in edges]
        self.free = [_baseline(priors)] if level else []
        self.free.append(FreeParameter(priors.parameter(name, _CHANGE, REAL, labels), (0.0,)))

    def features(self, x: Array) -> list[Array]:
        interval = np.searchsorted(self.edges, x, side="right")
        return [np.maximum(interval - 1, 0), (interval > 0) * 1.0]

    def __call__(self, values: Values, features: Sequence[Any], xp: Any = np) -> Any:
        change = values[self.name][..., features[0]] * features[1]
        return change + values["baseline_cover"] if self.level else change


def filled_edges(edges: Any, x: Array, option: str, quiet: bool) -> Array:
    """The edges, less those that would leave an interval without data."""
    given = np.asarray(edges)
    numbers = given.ndim == 1 and given.dtype.kind in "iuf"
    if not (numbers and np.all(np.diff(given, prepend=0) > 0)):
        raise DataError(f"{option} must be increasing positive numbers, not {edges!r}.")
    kept = given[np.unique(np.searchsorted(given, x, side="right"))[1:] - 1].astype(float)
    if len(kept) < len(given) and not quiet:
        dropped = examples(f"{edge:.6g}" for edge in np.setdiff1d(given, kept))
        warn(
            f"Some steps have no data, so the edges {dropped} were dropped. Set {option}= to suit."
        )
    return kept
