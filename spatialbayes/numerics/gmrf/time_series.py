"""A field's course in time: ``x[t] = a * x[t - gap] + b * e[t]``, where each e is a new field."""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatialbayes.numerics import Array, dots, kernel
from spatialbayes.numerics.gmrf.precision import Gmrf, Values

KINDS = ("ar1", "independent", "random_walk")

type Transition = Callable[[Any], tuple[Any, Any]]  # gap -> a, b


def transition(kind: str, correlation: Any = None) -> Transition:
    def over(gap: Any) -> tuple[Any, Any]:
        if kind == "ar1":
            return correlation**gap, (1.0 - correlation ** (2 * gap)) ** 0.5
        return (1.0 + 0 * gap, gap**0.5) if kind == "random_walk" else (0.0 * gap, 1.0 + 0 * gap)

    return over


def at_steps(
    known: Array, steps: Array, wanted: Array, over: Transition, fresh: Callable[[int], Array]
) -> list[Array]:
    """(draws, nodes) at each wanted step, given (draws, steps, nodes) at the known ones.

    Unknown steps are drawn one by one from the nearest known one, each with its ``fresh`` field, so
    a step's values do not depend on which others are wanted.
    """
    found = {int(step): known[:, k] for k, step in enumerate(steps)}
    for goal in sorted(map(int, wanted), key=lambda step: abs(step - steps[0])):
        way = -1 if goal < steps[0] else 1
        start = goal
        while start not in found:
            start -= way
        now, later = found[start], int(np.searchsorted(steps, goal))
        for step in range(start + way, goal + way, way):
            a, b = over(1.0)
            mean, variance = a * now, b**2
            if 0 < later < len(steps):  # a known step lies ahead too
                a, b = over(float(steps[later] - step))
                gain = a * variance / (a**2 * variance + b**2)
                mean, variance = (
                    mean + gain * (known[:, later] - a * mean),
                    (1 - gain * a) * variance,
                )
            now = mean + np.sqrt(variance) * fresh(step)
        found[goal] = now
    return [found[int(step)] for step in wanted]


class OverTime(Gmrf):
    """A field that has a root, at some whole ``steps``, with time varying slowest."""

    def __init__(self, space: Any, steps: Array, kind: str, correlation: str) -> None:
        self.space, self.steps, self.kind, self.correlation = space, steps, kind, correlation
        self.size = self.rank = len(steps) * space.size

    def recursion(self, values: Values, xp: Any = np) -> tuple[Any, Any]:
        """a and b along a last axis of steps. The first step has no past."""
        rho = xp.expand_dims(values[self.correlation], -1) if self.kind == "ar1" else None
        a, b = transition(self.kind, rho)(np.r_[1.0, np.diff(self.steps)])
        later = 1.0 * (np.arange(len(self.steps)) > 0)
        return a * later, b * later + (1.0 - later)

    def sd(self, values: Values) -> Any:
        return self.space.sd(values)

    def spreads(self, values: Values) -> Array:
        return np.outer(self.recursion(values)[1], self.space.spreads(values)).ravel()

    def root(self, values: Values) -> Array:
        """The matrix from each step's innovation to each step's value."""
        a, b = self.recursion(values)
        return np.linalg.solve(np.eye(len(a)) - np.diag(a[1:], -1), np.diag(b))

    def colour(self, values: Values, w: Array, transposed: bool = False) -> Array:
        layers = w.reshape(*w.shape[:-1], len(self.steps), -1)
        if self.kind != "independent":
            layers = (self.root(values).T if transposed else self.root(values)) @ layers
        return np.asarray(self.space.colour(values, layers, transposed).reshape(w.shape))

    def whiten(self, values: Values, x: Array) -> Array:
        layers = self.space.whiten(values, x.reshape(len(self.steps), -1))
        return innovations(layers.ravel(), *self.recursion(values))

    def weights(self, values: Values, xp: Any = np) -> Any:
        return values

    def draw(self, weights: Any, rng: np.random.Generator, count: int) -> Array:
        return self.sd(weights) * self.colour(weights, rng.standard_normal((count, self.size))).T

    def along(self, values: Values, x: Array, directions: Array, mix: Array) -> Array:
        a, b = (np.broadcast_to(own, (len(x), len(self.steps))).T for own in self.recursion(values))
        x = x.reshape(len(x), len(a), -1)
        directions = directions.reshape(*directions.shape[:2], len(a), -1)
        found = np.zeros((2, len(x), directions.shape[1]))
        for t in range(len(a)):
            new, parts, weights = x[:, t], directions[:, :, t], mix
            if a[t].any():
                new = new - a[t][:, None] * x[:, t - 1]
                parts, weights = np.r_[parts, directions[:, :, t - 1]], np.r_[mix, -a[t] * mix]
            found += self.space.along(values, new, parts, weights) / b[t][:, None] ** 2
        return found


@kernel
def series(e: Array, a: Array, b: Array) -> Array:
    x, size = np.empty(len(e)), len(e) // len(a)
    for t in range(len(a)):
        new, now, past = e[t * size :], x[t * size : (t + 1) * size], x[max(t - 1, 0) * size :]
        for i in range(size):
            now[i] = b[t] * new[i] + (a[t] * past[i] if t else 0.0)
    return x


@kernel
def series_transposed(by_x: Array, x: Array, e: Array, a: Array, b: Array) -> tuple[Array, ...]:
    by_e, by_a, by_b, size = by_x.copy(), np.zeros(len(a)), np.empty(len(a)), len(e) // len(a)
    for t in range(len(a) - 1, -1, -1):
        now = by_e[t * size : (t + 1) * size]
        by_b[t] = dots(now, (e[t * size :],))[0]
        if t:
            by_a[t], past = dots(now, (x[(t - 1) * size :],))[0], by_e[(t - 1) * size :]
            for i in range(size):
                past[i] += a[t] * now[i]
        for i in range(size):
            now[i] *= b[t]
    return by_e, by_a, by_b


@kernel
def innovations(x: Array, a: Array, b: Array) -> Array:
    """The inverse of `series`."""
    e, size = np.empty(len(x)), len(x) // len(a)
    for t in range(len(a)):
        new, now, past = e[t * size : (t + 1) * size], x[t * size :], x[max(t - 1, 0) * size :]
        own, earlier = 1.0 / b[t], a[t] / b[t] if t else 0.0
        for i in range(size):
            new[i] = own * now[i] - earlier * past[i]
    return e


@kernel
def innovations_transposed(
    by_e: Array, e: Array, x: Array, a: Array, b: Array
) -> tuple[Array, ...]:
    by_x, by_a, by_b, size = np.empty(len(x)), np.zeros(len(a)), np.empty(len(a)), len(x) // len(a)
    for t in range(len(a)):
        new, now, own = by_e[t * size : (t + 1) * size], by_x[t * size :], 1.0 / b[t]
        by_b[t] = -own * dots(new, (e[t * size :],))[0]
        for i in range(size):
            now[i] = own * new[i]
        if t:
            by_a[t], past = -own * dots(new, (x[(t - 1) * size :],))[0], by_x[(t - 1) * size :]
            for i in range(size):
                past[i] -= a[t] * now[i]
    return by_x, by_a, by_b
