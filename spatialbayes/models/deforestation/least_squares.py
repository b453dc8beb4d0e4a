"""Nonlinear least squares under a given precision."""

from collections.abc import Callable

import numpy as np

from spatialbayes.numerics import Array


def minimise(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    weigh: Callable[[Array], Array],
    start: Array,
    limits: tuple[Array, Array],
    steps: int = 200,
) -> tuple[Array, float]:
    """Levenberg-Marquardt for ``r' P r``; returns the point and that sum.

    ``weigh`` multiplies columns by P. SciPy's solvers would need P's square root, which is dense.
    ``jacobian`` is that of the mean, so of minus the residual.
    """

    def measure(at: Array) -> tuple[float, Array]:
        errors = residual(at)
        weighted = weigh(errors[:, None])[:, 0]
        return float(errors @ weighted), weighted

    point, damping = np.clip(start, *limits), 1e-3
    loss, weighted = measure(point)
    for _ in range(steps):
        slopes = jacobian(point)
        gram, pull = slopes.T @ weigh(slopes), slopes.T @ weighted
        free = ~(((point <= limits[0]) & (pull < 0)) | ((point >= limits[1]) & (pull > 0)))
        gram, scale = gram[np.ix_(free, free)], np.diag(gram)[free] + 1e-6 * loss + 1e-300
        while damping < 1e9:
            trial = point.copy()
            trial[free] += np.linalg.solve(gram + damping * np.diag(scale), pull[free])
            trial = np.clip(trial, *limits)
            trial_loss, trial_weighted = measure(trial)
            if trial_loss < loss:
                break
            damping *= 5.0
        else:
            break
        gain, point, loss, weighted = loss - trial_loss, trial, trial_loss, trial_weighted
        damping = max(damping / 5.0, 1e-10)
        if gain < 1e-11 * loss:
            break
    return point, loss
