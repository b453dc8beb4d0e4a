"""Correlation matrices as parameters, with a prior on each partial correlation."""

from itertools import combinations
from typing import Any

import numpy as np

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
