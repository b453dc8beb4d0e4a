"""The maximum of a costly log density, and its width, without derivatives."""

from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from spatialbayes.numerics import Array

type LogDensity = Callable[[Array], float]

REACH = 12.0  # from the start, on the unbounded scale
_WIDEST = 2.0  # an sd, on that scale


def maximise(density: LogDensity, starts: Iterable[Array], tolerance: float) -> tuple[Array, Array]:
    """The mode, and a lower triangular root of the covariance that its curvature implies.

    Steps stop when they promise to gain less than ``tolerance``.
    """
    point = max(starts, key=density)
    low, high, first = point - REACH, point + REACH, density(point)
    # L-BFGS takes its first step as if curvature were 1.
    unit = max(1.0, *(abs(density(point + 0.1 * e) - first) / 0.1 for e in np.eye(len(point))))
    found = minimize(
        lambda at: (first - density(at)) / unit,
        point,
        method="L-BFGS-B",
        bounds=list(zip(low, high, strict=True)),
        options={"eps": 1e-6, "ftol": 0.1 * tolerance / unit, "gtol": 0.0, "maxiter": 12},
    )
    point, top, root = found.x, density(found.x), 0.1 * np.eye(len(point))
    for attempt in range(30):
        slope, curvature = _derivatives(density, point, top, root, min(0.3, 30 * tolerance**0.5))
        values, vectors = np.linalg.eigh(
            np.linalg.solve(root.T, np.linalg.solve(root.T, curvature).T)
        )
        covariance = vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T
        slope, root = np.linalg.solve(root.T, slope), np.linalg.cholesky(covariance)
        step, before = covariance @ slope, top
        for share in (1.0, 0.3, 0.1) if step @ slope > tolerance else ():
            ahead = np.clip(point + share * step, low, high)
            if (value := density(ahead)) > top:
                point, top = ahead, value
                break
        if attempt and top - before < tolerance:
            break
    return point, root


def _derivatives(
    density: LogDensity, point: Array, top: float, root: Array, step: float
) -> tuple[Array, Array]:
    """The gradient and negative Hessian along the columns of ``root``."""
    moves = step * root.T
    up, down = (np.array([density(point + sign * move) for move in moves]) for sign in (1, -1))
    own = 2 * top - up - down
    curvature = np.diag(own)
    for i, j in combinations(range(len(point)), 2):
        both = 2 * top - sum(density(point + sign * (moves[i] + moves[j])) for sign in (1, -1))
        curvature[i, j] = curvature[j, i] = (both - own[i] - own[j]) / 2
    return (up - down) / (2 * step), curvature / step**2
