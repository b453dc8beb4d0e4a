"""A Gaussian process's parameters as one PyMC variable, and the coordinates that sample it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.numerics import Array
from spatialbayes.numerics.tables.tabulation import NORMAL_REACH
from spatialbayes.parameters.covariance import CovarianceParameters

NAME = "covariance_coordinates"


@dataclass(frozen=True)
class Guide:
    """The vector less its first entry is near ``centre + root @ u``.

    Each entry of u rarely leaves its column of ``reach``, which is -5.5 and 5.5 for a standard
    normal. ``scale`` gives the first entry's mean and sd from the rest.
    """

    centre: Array
    root: Array
    reach: Array
    scale: Callable[[Tensor], tuple[Tensor, Tensor]]


def add(owner: CovarianceParameters, guide: Guide) -> tuple[Tensor, dict[str, Tensor]]:
    """Add the vector and its parameters to the model in context."""
    model = pm.modelcontext(None)
    model.add_coord(f"{NAME}_index", range(owner.size))
    point = _Vector(owner, guide).add(NAME, [], (f"{NAME}_index",))
    values = owner.values(point, pt)[0]
    for parameter in owner.parameters:
        dims = f"{parameter.name}_index" if parameter.labels else None
        model.add_coords({dims: parameter.labels} if dims else {})
        for name in dict.fromkeys([parameter.sampled, parameter.name]):
            values[name] = pm.Deterministic(name, values[name], dims=dims)
    return point, values


class _Vector(GuidedDistribution):
    label = "CovariancePrior"

    def __init__(self, owner: CovarianceParameters, guide: Guide) -> None:
        self.owner, self.scale = owner, guide.scale
        self.shape, self.rank = (owner.size,), owner.size
        self.centre, self.root = shared(guide.centre), shared(guide.root)
        self.inverse = shared(np.linalg.inv(guide.root))
        # u = sinh(tail * arcsinh(z) + skew) gives a normal z the reach of u.
        low, high = np.arcsinh(guide.reach)
        tail = (high - low) / (2 * np.arcsinh(NORMAL_REACH))
        self.tail, self.skew = shared(tail), shared((high + low) / 2)
        self.log_volume = shared(np.linalg.slogdet(guide.root)[1] + np.log(tail).sum())
        self.priors = {
            p.sampled: getattr(pm, p.prior.distribution).dist(
                **{name: shared(value) for name, value in p.prior.parameters.items()}
            )
            for p in owner.parameters
            if p.name != "anisotropy_angle"
        }

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        values, total = self.owner.values(value, pt)
        total = total - np.log(180.0) * bool(self.owner.stretch)
        priors = [pm.logp(prior, values[name]).sum() for name, prior in self.priors.items()]
        return total + pt.stack(priors).sum()

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.owner.point({p.name: p.draw(rng, {}) for p in self.owner.parameters})

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        first, others = z[:1], z[1:]
        bent = self.tail * pt.arcsinh(others) + self.skew
        rest = self.centre + ops.times(pt.sinh(bent), self.root)
        volume = self.log_volume + (pt.log(pt.cosh(bent)) - 0.5 * pt.log1p(others**2)).sum()
        mean, sd = self.scale(rest)
        # Linear in the sd itself, until near zero. On the log scale an sd that may vanish has a
        # long tail on one side and a wall on the other.
        soft = pt.softplus(1 / sd + first)
        log_slope = -pt.softplus(-1 / sd - first) - pt.log(soft)
        return ops.join(mean + pt.log(soft / pt.softplus(1 / sd)), rest), volume + log_slope[0]

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self.scale(value[1:])
        soft = pt.exp(value[:1] - mean) * pt.softplus(1 / sd)
        u = ops.times(value[1:] - self.centre, self.inverse)
        rest = pt.sinh((pt.arcsinh(u) - self.skew) / self.tail)
        return pt.concatenate([soft + pt.log1mexp(-soft) - 1 / sd, rest])
