"""Area totals that are Poisson around a log-normal effect with heavy tails.

A town cut out of the countryside differs from its neighbours far more than a Gaussian field allows,
and would inflate that field's sd everywhere. So each area has an effect of its own, from a mixture
of three normals whose sds follow the field's. A fourth, far below, serves parks and lakes that are
areas of their own. The effect is integrated out.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend.ops import Tensor
from spatialbayes.latent.families.base import LogDensity, blank, log_factorial
from spatialbayes.latent.families.poisson import Poisson, poisson_draw
from spatialbayes.numerics import Array
from spatialbayes.numerics.elementary import exp
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.jit import kernel
from spatialbayes.numerics.quadrature import hermite_rule
from spatialbayes.parameters.priors import Parameter, Priors

MULTIPLES = np.array([0.3, 1.2, 4.8, 0.0])  # of the field's sd
MEANS, FIXED_SDS = np.array([0.0, 0.0, 0.0, -7.0]), np.array([0.0, 0.0, 0.0, 2.5])
_CHANCES = np.array([[0.8, 0.15, 0.05, 0.0], [0.79, 0.15, 0.05, 0.01]])
MOST_SD = 2.0  # beyond it, the mean of an unknown total would rest on a few wild draws
_EMPTY = 4.0  # in log density, below the median area
_NODES, _WEIGHTS = hermite_rule(15)


def sds(field_sd: Array, count: int) -> Array:
    """Of three or four components, along a new last axis."""
    plain = field_sd[..., None] * MULTIPLES[:count]
    return plain / (1.0 + (plain / MOST_SD) ** 2) ** 0.5 + FIXED_SDS[:count]


@kernel
def chances(count: int) -> Array:
    return _CHANCES[count - 3, :count].copy()


@kernel
def _mode(y: float, log_mean: float, variance: float) -> float:
    """Of the effect given a count. From above, Newton's method cannot overshoot."""
    effect = min(y * variance, max(0.0, math.log(y + 0.5) - log_mean))
    for _ in range(100):
        mean = math.exp(log_mean + effect)
        step = (y - mean - effect / variance) / (mean + 1.0 / variance)
        effect += step
        if abs(step) < 1e-9:
            break
    return effect


@kernel
def _integral(
    y: float, log_mean: float, sd: float, nodes: Array, weights: Array
) -> tuple[float, float, float]:
    """The log density less log y!, and its slopes in ``log_mean`` and ``sd``, by quadrature."""
    variance = sd * sd
    mode = _mode(y, log_mean, variance)
    peak = math.exp(log_mean + mode)
    width, strong = (peak + 1.0 / variance) ** -0.5, peak * variance > 1.0
    total, first, second = 0.0, 0.0, 0.0
    for k in range(len(nodes)):
        step = width * nodes[k]
        effect, growth = mode + step, exp(step) - 1.0
        height = y * step - peak * growth - 0.5 * step * (effect + mode) / variance
        weight, mean = weights[k] * exp(height), peak * (1.0 + growth)
        # Each slope has two forms. This takes the one whose terms do not cancel.
        slope = effect / variance if strong else y - mean
        total, first = total + weight, first + weight * slope
        second += weight * (slope * slope - (1.0 / variance if strong else mean))
    top = y * (log_mean + mode) - peak - 0.5 * mode * mode / variance
    return top + math.log(total * width / sd), first / total, sd * second / total


@kernel
def mixture(log_rate: Array, counts: Array, log_exposure: Array, shape: Array) -> LogDensity:
    """``shape`` is the components' sds."""
    density, score, by_shape = blank(log_rate, shape)
    count = len(shape)
    logs, slopes, chance = np.empty(count), np.empty(count), chances(count)
    for i in range(log_rate.shape[0]):
        y, top, total, slope = float(counts[i]), -np.inf, 0.0, 0.0
        for k in range(count):
            logs[k], slopes[k], by_shape[k, i] = _integral(
                y, log_rate[i] + log_exposure[i] + MEANS[k], shape[k], _NODES, _WEIGHTS
            )
            top = max(top, logs[k])
        for k in range(count):
            logs[k] = chance[k] * math.exp(logs[k] - top)
            total, slope = total + logs[k], slope + logs[k] * slopes[k]
        for k in range(count):
            by_shape[k, i] *= logs[k] / total
        density[i], score[i] = top + math.log(total) - log_factorial(y), slope / total
    return density, score, by_shape


@kernel
def _convolved(
    log_mean: Array, variance: Array, counts: Array, sd: Array, nodes: Array, weights: Array
) -> Array:
    """A normal predictor only widens each component."""
    found, chance = np.full(log_mean.shape, -np.inf), chances(sd.shape[1])
    for draw, i, k in np.ndindex(len(log_mean), len(counts), len(chance)):
        wider = math.sqrt(sd[draw, k] ** 2 + variance[draw, i])
        own = _integral(counts[i], log_mean[draw, i] + MEANS[k], wider, nodes, weights)[0]
        own += math.log(chance[k]) - log_factorial(counts[i])
        found[draw, i] = np.logaddexp(found[draw, i], own)
    return found


@kernel
def _given_counts(log_mean: Array, counts: Array, sd: Array, rng: np.random.Generator) -> Array:
    """Exact draws of the effects, by rejection under a tangent to the prior or the likelihood."""
    effects, logs, chance = np.empty(log_mean.shape), np.empty(sd.shape[1]), chances(sd.shape[1])
    for draw, i in np.ndindex(log_mean.shape):
        y, at = counts[i], log_mean[draw, i]
        for k in range(len(logs)):
            logs[k] = _integral(y, at + MEANS[k], sd[draw, k], _NODES, _WEIGHTS)[0]
            logs[k] += math.log(chance[k] / rng.exponential())
        own, centre = sd[draw, np.argmax(logs)], MEANS[np.argmax(logs)]
        at += centre
        mode = _mode(y, at, own * own)
        peak, loss = math.exp(at + mode), np.inf
        while loss > rng.exponential():
            if peak > 1.0 and peak * own * own > 1.0:
                step = math.log(rng.standard_gamma(peak) / peak)
                loss = 0.5 * (step / own) ** 2
            else:
                step = own * rng.standard_normal()
                loss = peak * (math.expm1(step) - step)
        effects[draw, i] = centre + mode + step
    return effects


class NoisyPoisson(Poisson):
    """It has no parameter of its own: ``shape`` follows the field's sd."""

    label, kernel, nodes, heavy_tails = "PoissonLogNormal", mixture, len(_NODES), True
    components = 3

    def own_parameters(self, priors: Priors, prefix: str) -> list[Parameter]:
        self._sd = f"{prefix}field_sd"
        return []

    def shape(self, values: Values) -> Array:
        return np.ascontiguousarray(sds(np.asarray(values[self._sd], float), self.components).T)

    def symbolic_shape(self, values: Values) -> Tensor:
        return sds(pt.as_tensor(values[self._sd]), self.components)

    def guess(self) -> tuple[Array, Array]:
        predictor, weight = super().guess()
        return predictor, weight / (1.0 + 0.05 * weight)

    def convolved(
        self, rows: Array, mean: Array, variance: Array, shape: Array, nodes: int
    ) -> Array:
        arrays = mean + np.log(self.size[rows]), variance, self.y[rows], shape.T
        return _convolved(
            *(np.ascontiguousarray(own, float) for own in arrays), *hermite_rule(nodes)
        )

    def growth(self, shape: Any, power: int = 1, xp: Any = np) -> Any:
        """The mean of ``exp(power * effect)``."""
        return sum(
            chance * xp.exp(power * MEANS[k] + (power * shape[k]) ** 2 / 2)
            for k, chance in enumerate(chances(self.components))
        )

    def moments(self, predictor: Array, size: Array, shape: Array) -> tuple[Array, Array]:
        rate, growth = size * np.exp(predictor), self.growth(shape)
        return rate * growth, rate * growth + rate**2 * (self.growth(shape, 2) - growth**2)

    def effects(self, rng: np.random.Generator, size: tuple[int, ...], shape: Array) -> Array:
        """From their prior."""
        own = rng.choice(self.components, size, p=chances(self.components))
        return np.asarray(MEANS[own] + np.choose(own, list(shape)) * rng.standard_normal(size))

    def effects_given(
        self, rng: np.random.Generator, log_mean: Array, y: Array, shape: Array
    ) -> Array:
        """From their posterior. ``log_mean`` is (draws, areas)."""
        return _given_counts(np.ascontiguousarray(log_mean), y, np.ascontiguousarray(shape.T), rng)

    def draw(self, rng: np.random.Generator, predictor: Array, size: Array, shape: Array) -> Array:
        effects = self.effects(rng, np.shape(predictor), shape)
        return poisson_draw(rng, size * np.exp(predictor + effects))


class NoisyOrEmptyPoisson(NoisyPoisson):
    """An area may also be nearly uninhabited."""

    components = 4

    def guess(self) -> tuple[Array, Array]:
        """A field that started from the empty areas would stay in a poor mode, with a vast sd."""
        level, weight = super().guess()
        return level, np.where(_nearly_empty(level), 1e-3, 1.0) * weight


def _nearly_empty(log_density: Array) -> Array:
    return np.asarray(log_density < np.median(log_density) - _EMPTY)


def has_parks(totals: Array, sizes: Array, adjacency: Any) -> bool:
    """Whether there are nearly empty areas, and most lie among inhabited ones.

    A desert is for the field to follow. The fourth component would give that a second mode.
    """
    empty = _nearly_empty(np.log((totals + 0.5) / sizes))
    alone = empty & (adjacency @ (1.0 - 2.0 * empty) > 0)
    return bool(2 * alone.sum() > empty.sum())
