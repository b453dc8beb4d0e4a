"""A multinomial logit's mode under a Gaussian penalty, and LOO from the Laplace approximation."""

from dataclasses import dataclass

import numpy as np

from spatialbayes.models.transitions.multinomial_logit import log_probabilities
from spatialbayes.numerics import Array


@dataclass(frozen=True)
class Mode:
    coef: Array  # (outcomes but the first, columns)
    precision: Array  # of the coefficients, end to end
    loglik: float
    converged: bool


def mode(matrix: Array, y: Array, mean: Array, prior: Array, start: Array) -> Mode:
    """Newton's method. ``y`` counts outcomes from 0; the penalty has this mean and precision."""
    seen, rows = y == np.arange(1, len(start) + 1)[:, None], np.arange(len(y))

    def evaluate(coef: Array) -> tuple[Array, float, float]:
        logs, away = log_probabilities(coef @ matrix.T), coef.ravel() - mean
        loglik = logs[y, rows].sum()
        return np.exp(logs[1:]), loglik, loglik - 0.5 * away @ prior @ away

    coef, (chances, loglik, objective) = start, evaluate(start)
    for _ in range(60):
        blocks = [
            [(matrix.T * (own * ((j == k) - other))) @ matrix for k, other in enumerate(chances)]
            for j, own in enumerate(chances)
        ]
        precision = prior + np.block(blocks)
        slope = ((seen - chances) @ matrix).ravel() - prior @ (coef.ravel() - mean)
        step = np.linalg.lstsq(precision, slope, rcond=1e-15)[0].reshape(coef.shape)
        if np.abs(step).max() < 1e-9:
            # Where outcomes are separated, the steps only stop because the curvature vanishes.
            return Mode(coef, precision, loglik, np.linalg.eigvalsh(precision)[0] > 1e-8)
        while (found := evaluate(coef + step))[2] < objective - 1e-10 * abs(objective):
            step = step / 2
        coef, (chances, loglik, objective) = coef + step, found
    return Mode(coef, precision, loglik, False)


def left_out(matrix: Array, y: Array, found: Mode) -> tuple[Array, Array]:
    """Each row's log probability after a Newton step that leaves it out, and its leverage."""
    count, width = found.coef.shape
    covariance = np.linalg.inv(found.precision).reshape(count, width, count, width)
    spread = np.empty((len(y), count, count))
    for j, k in np.ndindex(count, count):
        spread[:, j, k] = np.sum((matrix @ covariance[j, :, k]) * matrix, axis=1)
    predictors = found.coef @ matrix.T
    chances = np.exp(log_probabilities(predictors)[1:]).T
    hat = spread @ (chances[:, :, None] * (np.eye(count) - chances[:, None, :]))
    score = (y[:, None] == np.arange(1, count + 1)) - chances
    move = np.linalg.solve(np.eye(count) - hat, spread @ score[..., None])[..., 0]
    logs = log_probabilities(predictors - move.T)[y, np.arange(len(y))]
    return logs, np.trace(hat, axis1=1, axis2=2)
