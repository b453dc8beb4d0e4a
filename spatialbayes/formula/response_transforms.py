"""The transforms that a Gaussian response may have, as in ``log(y) ~``."""

from typing import ClassVar

import numpy as np
from scipy import special

from spatialbayes.numerics import Array


class Transform:
    """An increasing map from the data's units to the scale on which the response is normal."""

    name: ClassVar[str]
    fault: ClassVar[str]  # of values outside its domain, in words

    def outside(self, y: Array) -> Array:
        raise NotImplementedError

    def forward(self, y: Array) -> Array:
        raise NotImplementedError

    def bounds(self, ends: Array) -> Array:
        """An interval's ends. One that starts at 0 has no lower end on the new scale."""
        return np.where(ends <= 0, -np.inf, self.forward(np.where(ends <= 0, 1.0, ends)))

    def inverse(self, z: Array) -> Array:
        raise NotImplementedError

    def log_jacobian(self, y: Array) -> Array:
        """What turns a log density of the transformed value into one of ``y``."""
        raise NotImplementedError

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of the inverse of a normal variable."""
        raise NotImplementedError


class Log(Transform):
    name, fault = "log", "zero or negative"

    def outside(self, y: Array) -> Array:
        return y <= 0

    def forward(self, y: Array) -> Array:
        return np.log(y)

    def inverse(self, z: Array) -> Array:
        return np.exp(z)

    def log_jacobian(self, y: Array) -> Array:
        return -np.log(y)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        expected = np.exp(mean + variance / 2)
        return expected, expected**2 * np.expm1(variance)


class Sqrt(Transform):
    """A negative root stands for 0. Squaring it would turn the lowest draws into high ones."""

    name, fault = "sqrt", "negative"

    def outside(self, y: Array) -> Array:
        return y < 0

    def forward(self, y: Array) -> Array:
        return np.sqrt(y)

    def inverse(self, z: Array) -> Array:
        return np.maximum(z, 0.0) ** 2

    def log_jacobian(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return -0.5 * np.log(4 * y)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        sd, square = np.sqrt(np.maximum(variance, 0.0)), mean**2
        z = np.clip(mean / np.maximum(sd, 1e-150), -40, 40)
        above, edge = special.ndtr(z), mean * sd * np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
        second = np.maximum((square + variance) * above + edge, 0.0)
        fourth = (square**2 + 6 * square * variance + 3 * variance**2) * above
        fourth += (square + 5 * variance) * edge
        # Far above 0 the difference cancels, and the moments of a plain square are exact.
        spread = np.where(z > 8, 4 * square * variance + 2 * variance**2, fourth - second**2)
        return second, np.maximum(spread, 0.0)


TRANSFORMS: dict[str, Transform] = {own.name: own for own in (Log(), Sqrt())}
