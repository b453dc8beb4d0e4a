"""A latent field's anisotropy, sampled as a vector so that the direction needs no seam.

Its length is the log of the longer range over the shorter, and its angle twice the long axis's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialbayes.backend.distributions import GuidedDistribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.covariance import stretch_parameters
from spatialbayes.parameters.priors import REAL, Parameter, Priors


@dataclass(frozen=True)
class Anisotropy(Parameter):
    """``reported`` are the ratio and the angle, with the priors that they have in kriging."""

    reported: tuple[Parameter, ...] = ()

    @classmethod
    def of(cls, priors: Priors, prefix: str) -> "Anisotropy":
        reported, name = stretch_parameters(priors, prefix), f"{prefix}anisotropy_vector"
        return cls(name, reported[0].prior, name, REAL, ("cos", "sin"), tuple(reported))

    @cached_property
    def start(self) -> Array:
        return np.full(2, 0.05)

    def value(self, unbounded: Array) -> Any:
        return unbounded

    def log_prior(self, unbounded: Array) -> float:
        radius = np.hypot(np.hypot(*unbounded), 0.2)  # a pilot would stick at the prior's cusp
        return float(self.log_density(radius) - np.log(radius))

    def from_reported(self, values: Values) -> Array:
        ratio, angle = (values[own.name] for own in self.reported)
        turn = np.radians(2 * angle)
        return np.stack([np.log(ratio) * np.cos(turn), np.log(ratio) * np.sin(turn)], axis=-1)

    def add_near(self, pilot: Array) -> Tensor:
        """Angles lie within 90 degrees of the pilot's, so that their mean is meaningful."""
        pm.modelcontext(None).add_coord(dim := f"{self.name}_index", self.labels)
        vector = _Vector(self, pilot).add(self.name, [], (dim,))
        (ratio, angle), turn = self.reported, np.arctan2(pilot[1], pilot[0]) % (2 * np.pi)
        radius = pm.Deterministic(ratio.sampled, pt.sqrt((vector**2).sum()))
        pm.Deterministic(ratio.name, pt.exp(radius))
        along = vector[0] * np.cos(turn) + vector[1] * np.sin(turn)
        across = vector[1] * np.cos(turn) - vector[0] * np.sin(turn)
        pm.Deterministic(angle.name, 90 / np.pi * (turn + pt.arctan2(across, along)))
        return vector


class _Vector(GuidedDistribution):
    label, shape, rank, _WIDTH = "Anisotropy", (2,), 2, 0.25

    def __init__(self, owner: Anisotropy, centre: Array) -> None:
        self.owner, self.centre = owner, centre

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        prior, radius = self.owner.prior, pt.sqrt((value**2).sum() + 1e-300)
        own = getattr(pm, prior.distribution).dist(**prior.parameters)
        return pm.logp(own, radius) - pt.log(2 * np.pi * radius)

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.owner.from_reported({p.name: p.draw(rng, {}) for p in self.owner.reported})

    def from_coordinates(self, z: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.centre + self._WIDTH * z, pt.as_tensor(2 * np.log(self._WIDTH))

    def to_coordinates(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.centre) / self._WIDTH
