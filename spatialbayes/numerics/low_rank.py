"""An approximate inverse root of ``I + G'G``, from products with G and its transpose."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialbayes.numerics import Array

_MOST_VALUES, _MOST_RANK = (
    400_000,
    500,
)  # in the eigenvectors, which every gradient reads four times

type Map = Callable[[Array], Array]  # along the last axis


@dataclass(frozen=True)
class InverseRoot:
    """``diag(scale) @ (I + vectors.T @ diag(factors - 1) @ vectors)``, with orthonormal vectors."""

    scale: Array
    vectors: Array
    factors: Array

    @classmethod
    def of(cls, forward: Map, transposed: Map, size: int, count: int) -> "InverseRoot":
        """G is (count, size). The diagonal stands for whatever the leading eigenvectors leave."""
        rng, rank = np.random.default_rng(0), min(_MOST_VALUES // size, _MOST_RANK, size, count)
        rank *= 5 * rank >= min(size, count)  # a few among many cost more than they save
        vectors = _leading(lambda w: transposed(forward(w)), size, rank, rng)[1]
        diagonal = np.ones(size)
        for _ in range(8):
            probes = transposed(rng.standard_normal((32, count)))
            diagonal += np.mean((probes - probes @ vectors.T @ vectors) ** 2, axis=0) / 8
        scale = diagonal**-0.5

        def scaled(w: Array) -> Array:
            return np.asarray(scale * (scale * w + transposed(forward(scale * w))))

        values, vectors = _leading(scaled, size, rank, rng)
        kept = values > 1.3
        return cls(scale, np.ascontiguousarray(vectors[kept]), values[kept] ** -0.5)

    def transposed(self, w: Array) -> Array:
        w = self.scale * w
        return np.asarray(w + (w @ self.vectors.T * (self.factors - 1)) @ self.vectors)

    @property
    def variances(self) -> Array:
        return np.asarray(self.scale**2 * (1 + (self.factors**2 - 1) @ self.vectors**2))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.factors).sum())


def _leading(product: Map, size: int, rank: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Eigenvalues in rising order, and eigenvectors as rows, by subspace iteration."""
    if not rank:
        return np.zeros(0), np.zeros((0, size))
    basis = rng.standard_normal((min(size, rank + 20), size))
    for _ in range(3):
        basis = np.linalg.qr(product(basis).T)[0].T
    values, turn = np.linalg.eigh(basis @ product(basis).T)
    return values[len(values) - rank :], turn[:, len(values) - rank :].T @ basis
