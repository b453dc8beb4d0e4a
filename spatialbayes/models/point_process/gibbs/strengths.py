"""The log gammas of an interaction, kept to the range in which the process exists."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.errors import DataError
from spatialbayes.models.point_process.gibbs import interactions
from spatialbayes.models.point_process.gibbs.interactions import (
    Interaction,
    MultiStrauss,
    Part,
    Strauss,
)
from spatialbayes.models.point_process.gibbs.sufficient_statistics import Rule
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import REAL, Parameter, Prior, Priors

NAME, VECTOR, _DIM = "interaction", "log_gamma", "interaction_index"
ADVICE = (
    "A Strauss process without a hard core cannot cluster. Use sb.patterns.Geyer or "
    "AreaInteraction, or add the trend that is missing."
)


@dataclass(frozen=True)
class UpperBound:
    """Entry ``column`` is at most minus the sum of the ``others``.

    With a ``factor``, it is at most that times the geometric mean size of those two.
    """

    column: int
    others: tuple[int, ...] = ()
    factor: float = 0.0

    def at(self, entries: Any) -> Any:
        if not self.factor:
            return 0.0 - sum(entries[k] for k in self.others)
        return self.factor * (entries[self.others[0]] * entries[self.others[1]]) ** 0.5


def _upper_bounds(rule: Rule, parts: Sequence[Part]) -> tuple[UpperBound, ...]:
    """Those that depend on others come last. The model's card gives the reasons."""
    found, cored = [], np.diag(rule.hard) > 0
    plain = [k for k, part in enumerate(parts) if isinstance(part, Strauss) and not cored.all()]
    # A pair within one radius is within all the larger ones, whose gammas multiply.
    inwards = [int(rule.column[k, 0, 0]) for k in sorted(plain, key=lambda k: -parts[k].r)]
    found += [UpperBound(column, tuple(inwards[:k])) for k, column in enumerate(inwards)]
    for part, radii, column in zip(parts, rule.radii, rule.column, strict=True):
        own, several = np.diag(column), isinstance(part, MultiStrauss)
        for i, j in np.argwhere(np.triu(column >= 0)) if several else []:
            if cored[i] or cored[j]:
                continue
            offset = i != j and 2 * radii[i, j] <= min(radii[i, i], radii[j, j])
            others = (int(own[i]), int(own[j])) if offset else ()
            found.append(UpperBound(int(column[i, j]), others, offset / (len(own) - 1)))
    return tuple(sorted(found, key=lambda bound: len(bound.others)))


@dataclass(frozen=True)
class Strength(Parameter):
    """Its normal prior is cut off at each of ``upper_bounds``."""

    upper_bounds: tuple[UpperBound, ...] = field(kw_only=True)

    @classmethod
    def of(cls, interaction: Interaction, types: Sequence[str], priors: Priors) -> "Strength":
        prior = priors.take(NAME, Prior("Normal", mu=0.0, sigma=5.0))
        if prior.distribution != "Normal":
            raise DataError(f"The prior on {NAME} must be Normal, not {prior.distribution}.")
        labels = tuple(label for label, _ in interactions.entries(interaction, types))
        bounds = _upper_bounds(interaction._rule(types), interactions.parts_of(interaction))
        return cls(NAME, prior, NAME, REAL, labels if labels[0] else None, upper_bounds=bounds)

    @property
    def size(self) -> int:
        return len(self.labels or "1")

    def highest(self, values: Array) -> Array:
        """The upper bound of each entry, with those before it brought within theirs."""
        result = np.full(self.size, np.inf)
        for bound in self.upper_bounds:
            result[bound.column] = bound.at(np.minimum(values, result))
        return result

    def excess(self, estimate: Array, covariance: Array) -> float:
        """By how many standard errors an estimate is above its ceiling, at most."""
        sums = np.eye(self.size)
        for bound in self.upper_bounds:
            sums[bound.column, list(bound.others)] = not bound.factor
        errors = np.sqrt(np.diag(sums @ covariance @ sums.T))
        return float(np.max((estimate - self.highest(estimate)) / errors))

    def sampled_prior(self, rng: np.random.Generator, count: int) -> Array:
        mu, sigma = self.prior.parameters.values()
        entries = rng.normal(mu, sigma, (self.size, count))
        for bound in self.upper_bounds:
            top = (bound.at(entries) - mu) / sigma
            entries[bound.column] = stats.truncnorm.rvs(
                -np.inf, top, mu, sigma, count, random_state=rng
            )
        return entries.T.reshape(count, *self.shape)

    def require_valid(self, value: Array) -> None:
        if np.any(np.ravel(value) > self.highest(np.ravel(value))):
            raise DataError(f"{NAME} = {value} is outside the valid range. {ADVICE}")

    def add_near(self, mean: Array, covariance: Array) -> Tensor:
        """Add it to the model in context, given its posterior without the upper bounds."""
        pm.modelcontext(None).add_coord(_DIM, self.labels or [NAME])
        self.report(vector := _TruncatedNormal(self, mean, covariance).add(VECTOR, [], (_DIM,)))
        return vector

    def report(self, vector: Tensor) -> None:
        pm.modelcontext(None).add_coord(_DIM, self.labels or [NAME])
        pm.Deterministic(NAME, vector if self.labels else vector[0], dims=self.labels and _DIM)


def log_normal_cdf(z: Tensor) -> Tensor:
    """PyMC's needs a function that the quick compiler lacks. Below -30 this is within 0.002."""
    near, far = pt.maximum(z, -30.0), pt.switch(z < -30.0, z, -30.0)
    return pt.log(pt.erfc(near / -np.sqrt(2)) / 2) - (far**2 - 900.0) / 2 - pt.log(far / -30.0)


class _TruncatedNormal(GuidedDistribution):
    """The coordinates are linear until within an sd of a bound, and logarithmic beyond."""

    label = "TruncatedNormal"

    def __init__(self, owner: Strength, mean: Array, covariance: Array) -> None:
        self.owner, self.shape, self.rank = owner, (owner.size,), owner.size
        sds, root = np.sqrt(np.diag(covariance)), np.linalg.cholesky(covariance)
        over = np.maximum(mean - owner.highest(mean), 0.0)
        self.mean, self.sds = shared(mean - over + sds * np.log1p(over / sds)), shared(sds)
        self.root, self.inverse = shared(root), shared(np.linalg.inv(root))
        self.log_volume = shared(np.log(np.diag(root)).sum())
        self.mu, self.sigma = map(shared, owner.prior.parameters.values())

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        normal = pm.Normal.dist(self.mu, self.sigma)
        tops = [(bound.at(value) - self.mu) / self.sigma for bound in self.owner.upper_bounds]
        kept = sum(map(log_normal_cdf, tops))
        return pm.logp(normal, value).sum() - kept

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.owner.sampled_prior(rng, 1).ravel()

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        raw, volume = self.mean + ops.times(z, self.root), self.log_volume
        entries = [raw[k] for k in range(self.rank)]
        for bound in self.owner.upper_bounds:
            k, top = bound.column, bound.at(entries)
            room = (top - raw[k]) / self.sds[k]
            entries[k], volume = top - self.sds[k] * pt.softplus(room), volume - pt.softplus(-room)
        return pt.stack(entries), volume

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        entries = [value[k] for k in range(self.rank)]
        for bound in self.owner.upper_bounds:
            k, top = bound.column, bound.at(value)
            gap = (top - value[k]) / self.sds[k]
            entries[k] = top - self.sds[k] * (gap + pt.log1mexp(-gap))
        return ops.times(pt.stack(entries) - self.mean, self.inverse)
