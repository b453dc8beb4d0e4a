"""Likelihoods integrated over a normal shift of their linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialbayes.numerics import Array

NODES = 11

type Likelihood = Callable[[Array], tuple[Array, Array]]  # shift -> log density, its slope


@dataclass(frozen=True)
class Integral:
    """Its log value, and a normal approximation of the integrand."""

    log_value: Array
    mode: Array
    sd: Array


def hermite_rule(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, with weights for an integrand that holds its own normal factor."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights * np.exp(nodes**2 / 2) / np.sqrt(2 * np.pi)


def integrate(
    likelihood: Likelihood,
    mean: Array,
    variance: Array,
    longest: float,
    nodes: int = NODES,
    peak: tuple[Array, Array] | None = None,
) -> Integral:
    """Gauss-Hermite quadrature around each integrand's own mode, elementwise.

    A large count makes the likelihood far narrower than the normal, so fixed nodes would miss it.
    The search starts at a shift of 0, in steps of at most ``longest``. A likelihood with heavy
    tails may give two modes, so it names the shift at its ``peak`` and the width of that.
    """
    if peak is not None:
        return _around_peak(likelihood, mean, variance, nodes, *peak)
    mode, nudge = np.zeros(mean.shape), 1e-4 * np.sqrt(variance)
    for attempt in range(60):
        slope = likelihood(mode)[1]
        precision = np.maximum((slope - likelihood(mode + nudge)[1]) / nudge, 0.0) + 1 / variance
        step = (slope + (mean - mode) / variance) / precision
        limit = longest * 0.85 ** max(0, attempt - 8)  # Newton can cycle on a logistic curve
        mode += np.clip(step, -limit, limit)
        if np.max(step**2 * precision, initial=0.0) < 0.1:
            break
    sd = precision**-0.5

    def log_integrand(at: Array) -> Array:
        return np.asarray(likelihood(at)[0] - 0.5 * (at - mean) ** 2 / variance)

    top, total = log_integrand(mode), np.zeros(mean.shape)
    for point, weight in zip(*hermite_rule(nodes), strict=True):
        total += weight * (np.exp(log_integrand(mode + point * sd) - top) if point else 1.0)
    return Integral(top + np.log(total * sd) - 0.5 * np.log(variance), mode, sd)


def _around_peak(
    likelihood: Likelihood, mean: Array, variance: Array, nodes: int, peak: Array, width: Array
) -> Integral:
    """The trapezoid rule on nodes that crowd round the peak and thin out over the normal."""
    reach = 6.0 * np.sqrt(variance)
    ends = np.minimum(mean, 0.0) - reach, np.maximum(mean, 0.0) + reach
    low, high = (np.arcsinh((end - peak) / width) for end in ends)
    bent = low + (high - low) * np.linspace(0, 1, nodes).reshape(-1, *[1] * mean.ndim)
    shifts = peak + width * np.sinh(bent)
    logs = np.array([likelihood(at)[0] for at in shifts]) - 0.5 * (shifts - mean) ** 2 / variance
    top = logs.max(axis=0)
    weights = np.exp(logs - top) * width * np.cosh(bent) * (high - low) / (nodes - 1)
    total, centre = weights.sum(axis=0), np.average(shifts, 0, weights)
    sd = np.sqrt(np.average((shifts - centre) ** 2, 0, weights))
    return Integral(top + np.log(total) - 0.5 * np.log(2 * np.pi * variance), centre, sd)
