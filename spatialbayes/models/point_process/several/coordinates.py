"""The sampler's coordinates for partial pooling. Nothing here changes the posterior.

Each pattern's objective is nearly normal. Given the sds between patterns, so is the whole
posterior, and eliminating one variable after another gives each one's distribution given those
that remain. Sampling standardised departures from those leaves no funnel, whether the patterns
are large or small, alike or not.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.models.point_process.gibbs.strengths import UpperBound, log_normal_cdf
from spatialbayes.numerics import Array


class Step(NamedTuple):
    """A variable is normal about ``mean - gain @ rest``. Each has any leading axes."""

    mean: Tensor
    gain: Tensor
    sd: Tensor


class Normal:
    """The density proportional to ``exp(pull @ x - x @ precision @ x / 2)``."""

    def __init__(self, precision: Tensor, pull: Tensor) -> None:
        self.precision, self.pull = precision, pull

    def eliminate(self, column: int, prior: Tensor = 0.0) -> Step:
        """Integrate out an amount added to that entry, which has this prior precision."""
        own = self.precision[..., column]
        total = own[..., column] + prior
        step = Step(self.pull[..., column] / total, own / total[..., None], total**-0.5)
        self.precision = self.precision - own[..., :, None] * step.gain[..., None, :]
        self.pull = self.pull - own * step.mean[..., None]
        return step

    def guide(self, width: int) -> Tensor:
        """Of the first entries, once the others are gone, as `pack_guide` has it."""
        steps, units = [self.eliminate(k) for k in range(width)], np.eye(width)
        table: Tensor = np.zeros((width, 1 + width))  # the means, and a root of the covariance
        for k in reversed(range(width)):
            row = pt.concatenate([steps[k].mean[None], units[k]])
            row = row - (steps[k].gain[:width, None] * table).sum(axis=0)
            table = table + units[k][:, None] * row
        sds = pt.stack([step.sd for step in steps])
        return pt.concatenate([table[:, 0], pt.log(sds), table[:, 1:].ravel()])


class BoundedNormal(GuidedDistribution):
    """Normal amounts that are added to one entry, and cut off where that meets its bound.

    The inputs are the prior's mean and sd, the highest valid amount, and the guide's mean and sd.
    The coordinates are linear until within an sd of the bound, and logarithmic beyond.
    """

    def __init__(self, shape: tuple[int, ...], bounded: bool) -> None:
        self.shape, self.rank, self.bounded = shape, int(np.prod(shape)), bounded
        self.label = "TruncatedNormal" if bounded else "Normal"

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        normal = pm.Normal.dist(inputs[0], inputs[1])
        kept = log_normal_cdf((inputs[2] - inputs[0]) / inputs[1]) if self.bounded else 0.0
        return (pm.logp(normal, value) - kept).sum()

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        top = inputs[2] if self.bounded else np.inf
        return truncated_normal(rng, inputs[0], inputs[1], top + np.zeros(self.shape))

    def _centre(self, top: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        over = pt.softplus((mean - top) / sd)
        return mean - sd * (over - pt.log1p(over))

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        (top, mean, sd), z = inputs[2:], z.reshape(self.shape)
        if not self.bounded:
            return mean + sd * z, pt.log(sd).sum()
        room = (top - self._centre(top, mean, sd)) / sd - z
        return top - sd * pt.softplus(room), (pt.log(sd) - pt.softplus(-room)).sum()

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        top, mean, sd = inputs[2:]
        if not self.bounded:
            return ((value - mean) / sd).ravel()
        gap = (top - value) / sd
        return ((top - self._centre(top, mean, sd)) / sd - gap - pt.log1mexp(-gap)).ravel()


def truncated_normal(rng: np.random.Generator, mean: Any, sd: Any, top: Array) -> Array:
    ends = (top - mean) / sd
    return np.asarray(stats.truncnorm.rvs(-np.inf, ends, mean, sd, top.shape, random_state=rng))


def in_order(size: int, bounds: Sequence[UpperBound]) -> list[tuple[int, UpperBound | None]]:
    """The log gammas, each after those that its bound depends on."""
    bounded = {bound.column: bound for bound in bounds}
    return [*((k, None) for k in range(size) if k not in bounded), *bounded.items()]
