"""The likelihood of soft maps: each cell's sum over its earlier and later classes."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared, table
from spatialbayes.models.transitions.multinomial import StartingClass
from spatialbayes.models.transitions.soft_evidence import SoftEvidence
from spatialbayes.numerics import Array, kernel


@kernel
def weighted_sum(
    coef: Array, field: Array, matrix: Array, rows: Array, node: Array, weights: Array, size: Array
) -> tuple[Array, Array]:
    """One starting class's probabilities times ``weights``, at ``rows`` of ``size`` cells.

    Also returns the slopes of those sums in the linear predictors.
    """
    sums, slopes = np.zeros(size[0]), np.empty((len(rows), len(coef)))
    odds = np.empty(len(coef))
    for i in range(len(rows)):
        top = 0.0
        for j in range(len(coef)):
            predictor = field[j, node[i]] if field.shape[1] else 0.0
            for c in range(coef.shape[1]):
                predictor += coef[j, c] * matrix[i, c]
            odds[j], top = predictor, max(top, predictor)
        total = math.exp(-top) if top > 0 else 1.0
        mean = total * weights[i, 0]
        for j in range(len(coef)):
            odds[j] = math.exp(odds[j] - top)
            total, mean = total + odds[j], mean + odds[j] * weights[i, j + 1]
        inverse = 1.0 / total
        sums[rows[i]] = mean = mean * inverse
        for j in range(len(coef)):
            slopes[i, j] = odds[j] * inverse * (weights[i, j + 1] - mean)
    return sums, slopes


@kernel
def weighted_sum_transposed(
    by_sum: Array, slopes: Array, coef: Array, field: Array, matrix: Array, rows: Array, node: Array
) -> tuple[Array, Array]:
    by_coef, by_field = np.zeros(coef.shape), np.zeros(field.shape)
    for i in range(len(rows)):
        for j in range(len(coef)):
            own = by_sum[rows[i]] * slopes[i, j]
            for c in range(coef.shape[1]):
                by_coef[j, c] += own * matrix[i, c]
            if field.shape[1]:
                by_field[j, node[i]] += own
    return by_coef, by_field


_transposed = ops.Kernel(weighted_sum_transposed, (2, 2))
_weighted_sum = ops.Kernel(
    weighted_sum, (1, 2), lambda x, out, by: _transposed(by[0], out[1], *x[:5])
)


def log_density(
    soft: SoftEvidence, origins: Sequence[StartingClass], inputs: Sequence[Tensor]
) -> Tensor:
    """``inputs`` are the coefficients and fields of each origin that has transitions, in turn."""
    fixed, parts, given = np.zeros(len(soft.earlier)), [], iter(inputs)
    for origin in origins:
        rows = origin.rows
        weights = soft.earlier[rows, origin.position, None] * soft.later[rows][:, origin.outcomes]
        if not origin.transitions:
            fixed[rows] += weights[:, 0]
            continue
        indices = (index.astype(np.uint32) for index in (rows, origin.node))
        data = map(table, (origin.standard, *indices, weights))
        parts.append(_weighted_sum(next(given), next(given), *data, shared([len(fixed)]))[0])
    return pt.log(sum(parts, table(fixed))).sum()
