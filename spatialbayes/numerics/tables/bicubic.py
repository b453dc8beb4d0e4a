"""Long vectors as functions of two parameters, by cubic interpolation between tabulated ones."""

import numpy as np

from spatialbayes.numerics import Array, dots, fma, kernel


@kernel
def _stencil(at: float, count: int) -> tuple[int, Array, Array]:
    """The first of four nodes, their weights, and the weights' slopes. It is flat past the ends."""
    if count == 1:
        return 0, np.ones(1), np.zeros(1)
    inside = min(at, count - 1.0) if at > 0.0 else 0.0
    first = min(max(int(inside) - 1, 0), count - 4)
    a, b, c, d = inside - first, inside - first - 1, inside - first - 2, inside - first - 3
    signs = np.array([-1 / 6, 1 / 2, -1 / 2, 1 / 6])
    weights = np.array([b * c * d, a * c * d, a * b * d, a * b * c])
    slopes = np.array(
        [b * c + b * d + c * d, a * c + a * d + c * d, a * b + a * d + b * d, a * b + a * c + b * c]
    )
    return first, signs * weights, signs * slopes * (inside == at)


@kernel
def interpolate(at: Array, table: Array) -> Array:
    """``at`` counts nodes along the table's first two axes."""
    first, down, _ = _stencil(at[0], table.shape[0])
    second, across, _ = _stencil(at[1], table.shape[1])
    result = np.zeros(table.shape[2])
    for j in range(len(across)):
        a, b = table[first, second + j], table[first + 1, second + j]
        c, d = table[first + 2, second + j], table[first + 3, second + j]
        p, q, r, s = down * across[j]
        for k in range(len(result)):
            result[k] = fma(s, d[k], fma(r, c[k], fma(q, b[k], fma(p, a[k], result[k]))))
    return result


@kernel
def interpolate_transposed(by: Array, at: Array, table: Array) -> Array:
    first, down, down_slope = _stencil(at[0], table.shape[0])
    second, across, across_slope = _stencil(at[1], table.shape[1])
    result = np.zeros(2)
    for j in range(len(across)):
        a, b = table[first, second + j], table[first + 1, second + j]
        c, d = table[first + 2, second + j], table[first + 3, second + j]
        for i, total in enumerate(dots(by, (a, b, c, d))):
            result[0] += down_slope[i] * across[j] * total
            result[1] += down[i] * across_slope[j] * total
    return result
