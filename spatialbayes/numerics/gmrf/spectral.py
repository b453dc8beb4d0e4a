"""Fields whose modes in a fixed orthogonal basis are independent, whatever their parameters."""

from typing import Any

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.gmrf.precision import Gmrf, Values


class Spectral(Gmrf):
    """``names`` are its parameters', the sd first. Nodes and modes lie along a last axis."""

    names: list[str]

    def to_modes(self, x: Array) -> Array:
        raise NotImplementedError

    def from_modes(self, x: Array) -> Array:
        raise NotImplementedError

    def amplitudes(self, values: Values, xp: Any = np) -> Any:
        """Each mode's sd, when the field's is 1."""
        raise NotImplementedError

    def sd(self, values: Values) -> Any:
        return values[self.names[0]]

    def spreads(self, values: Values) -> Array:
        """The sd that each innovation adds, at an sd of 1."""
        return np.asarray(self.amplitudes(values))

    def colour(self, values: Values, w: Array, transposed: bool = False) -> Array:
        """From innovations along the last axis to the field at an sd of 1."""
        own = self.amplitudes(values)
        return np.asarray(own * self.to_modes(w) if transposed else self.from_modes(own * w))

    def whiten(self, values: Values, x: Array) -> Array:
        return np.asarray(self.to_modes(x) / self.amplitudes(values))

    def weights(self, values: Values, xp: Any = np) -> Any:
        return values

    def draw(self, weights: Any, rng: np.random.Generator, count: int) -> Array:
        return self.sd(weights) * self.colour(weights, rng.standard_normal((count, self.size))).T

    def prior_draws(self, values: Values, rng: np.random.Generator) -> Array:
        sd = self.sd(values)[:, None]
        return np.asarray(sd * self.colour(values, rng.standard_normal((len(sd), self.size))))

    def along(self, values: Values, x: Array, directions: Array, mix: Array) -> Array:
        precision = (self.sd(values)[:, None] * self.amplitudes(values)) ** -2
        pushed, modes, found = precision * self.to_modes(x), self.to_modes(directions), 0.0
        for j, own in enumerate(modes):
            bend = sum(mix[k][:, None] * (precision @ (own * d).T) for k, d in enumerate(modes))
            found = found + mix[j][:, None] * np.array([pushed @ own.T, bend])
        return np.asarray(found)


class GraphSpectrum(Spectral):
    """An intrinsic field in its precision's eigenvectors. With a second name it is BYM2's total.

    Otherwise the modes that its constraints forbid keep their place, with a basis vector of zeros.
    """

    def __init__(self, intrinsic: Gmrf, names: list[str]) -> None:
        values, vectors = np.linalg.eigh(intrinsic.pieces[0].toarray())
        free = np.arange(intrinsic.size) >= intrinsic.size - intrinsic.rank
        self.names, self.size, self.rank = names, intrinsic.size, intrinsic.size
        self.variances = 1.0 / np.where(free, values, np.inf if names[1:] else 1.0)
        self.basis = np.ascontiguousarray(vectors * (free | bool(names[1:])))

    def to_modes(self, x: Array) -> Array:
        return np.asarray(x @ self.basis)

    def from_modes(self, x: Array) -> Array:
        return np.asarray(x @ self.basis.T)

    def amplitudes(self, values: Values, xp: Any = np) -> Any:
        if not self.names[1:]:
            return np.sqrt(self.variances)
        share = xp.expand_dims(values[self.names[1]], -1)
        return xp.sqrt(1.0 - share + share * self.variances)


@kernel
def layers_times(x: Array, matrix: Array, transposed: Array) -> Array:
    """Each layer in ``x`` times the matrix. Its transpose comes along for the gradient."""
    return (x.reshape(-1, len(matrix)) @ matrix).ravel()
