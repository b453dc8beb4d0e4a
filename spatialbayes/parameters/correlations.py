"""Correlation matrices as parameters, with a prior on each partial correlation."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from spatialbayes.errors import DataError
from spatialbayes.numerics import Array
from spatialbayes.parameters.priors import Parameter, Prior, Priors


class Correlations(Parameter):
    """One entry per pair (a, b). The prior is on their correlation given the variables before a."""

    @classmethod
    def among(cls, names: list[str], name: str, priors: Priors) -> "Correlations":
        sampled = name if len(names) == 2 else name.replace("_", "_partial_")
        prior = priors.parameter(sampled, Prior("Uniform", lower=-1, upper=1), (-1, 1)).prior
        labels = tuple(f"{a}, {b}" for a, b in combinations(names, 2))
        return cls(name, prior, sampled, (-1, 1), labels)

    @property
    def _side(self) -> int:
        return round((2 * self.shape[0] + 0.25) ** 0.5 + 0.5)

    def matrix(self, value: Any) -> list[list[Any]]:
        rows: list[list[Any]] = [[1.0] * self._side for _ in range(self._side)]
        for k, (a, b) in enumerate(combinations(range(self._side), 2)):
            rows[a][b] = rows[b][a] = value[..., k]
        return rows

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        pairs = list(combinations(range(self._side), 2))
        left: list[Any] = [1.0] * self._side  # of each row of the Cholesky factor
        root = {}
        for k, (a, b) in enumerate(pairs):
            root[b, a], left[b] = value[..., k] * left[b], left[b] * (1 - value[..., k] ** 2) ** 0.5
        entries = [
            root[b, a] * left[a] + sum(root[a, k] * root[b, k] for k in range(a)) for a, b in pairs
        ]
        return xp.stack(entries, axis=-1)

    def _to_sampled(self, value: Any) -> Array:
        (a, b), side = np.triu_indices(self._side, 1), self._side
        matrix = np.ones((*np.shape(value)[:-1], side, side))
        matrix[..., a, b] = matrix[..., b, a] = value
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError as error:
            raise DataError(
                f"No variables can have the {self.name} {value}. Correct it."
            ) from error
        return root[..., b, a] / np.sqrt(1 - np.cumsum(root**2, -1) + root**2)[..., b, a]


class Lkj(Correlations):
    """Lewandowski, Kurowicka and Joe's prior, which no order of the variables changes.

    Its partial correlations are independent betas, sampled between 0 and 1.
    """

    @classmethod
    def among(cls, names: list[str], name: str, priors: Priors) -> "Lkj":
        prior = priors.take(name, Prior("LKJ", eta=1.0))
        if prior.distribution != "LKJ":
            raise DataError(f"The prior on {name} must be as in sb.Prior('LKJ', eta=2): {prior}.")
        labels = tuple(f"{a}, {b}" for a, b in combinations(names, 2))
        return cls(name, prior, f"{name}_partial", (-1, 1), labels)

    @cached_property
    def _scipy(self) -> Any:
        shapes = (
            self.prior.parameters["eta"] + (self._side - 2 - np.triu_indices(self._side, 1)[0]) / 2
        )
        return stats.beta(shapes, shapes)

    @cached_property
    def _support(self) -> list[float]:
        return [0.0, 1.0]

    def _from_sampled(self, value: Any, xp: Any = np) -> Any:
        return super()._from_sampled(2 * value - 1, xp)

    def _to_sampled(self, value: Any) -> Array:
        return (super()._to_sampled(value) + 1) / 2

    def add(self, others: Any = None, transform: Any = None) -> Any:
        pm.modelcontext(None).add_coord(dims := f"{self.name}_index", self.labels)
        partial = pm.Beta(self.sampled, *self._scipy.args, dims=dims)
        return pm.Deterministic(self.name, self._from_sampled(partial, pt), dims=dims)

    def cholesky(self, value: Any) -> list[list[Any]]:
        """The rows of the lower factor, each up to its diagonal."""
        rows: list[list[Any]] = []
        for own in self.matrix(value):
            row: list[Any] = []
            for j, earlier in enumerate(rows):
                row.append(
                    (own[j] - sum(a * b for a, b in zip(row, earlier, strict=False))) / earlier[j]
                )
            rows.append([*row, (1.0 - sum(entry**2 for entry in row)) ** 0.5])
        return rows
