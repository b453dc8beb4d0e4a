"""Stationary covariances between observations of one or more variables in space and time."""

import math
from typing import Any, NamedTuple

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.elementary import exp_unguarded
from spatialbayes.numerics.gp import lapack
from spatialbayes.numerics.jit import dots, fma

# Each is (1 + a d + b d^2 + c d^3) exp(-e d - f d^2), with d at most the last entry. One formula
# keeps branches out of the inner loops.
_FAR, _ROOT3, _ROOT5 = 1e3, math.sqrt(3.0), math.sqrt(5.0)
SHAPES = {
    "exponential": np.array([0, 0, 0, 1, 0, _FAR]),
    "matern32": np.array([_ROOT3, 0, 0, _ROOT3, 0, _FAR]),
    "matern52": np.array([_ROOT5, 5 / 3, 0, _ROOT5, 0, _FAR]),
    "gaussian": np.array([0, 0, 0, 0, 1, _FAR]),
    "spherical": np.array([-1.5, 0, 0.5, 0, 0, 1]),
}
FORMULAS = {
    "exponential": "exp(-d)",
    "matern32": "(1 + √3 d) exp(-√3 d)",
    "matern52": "(1 + √5 d + 5 d² / 3) exp(-√5 d)",
    "gaussian": "exp(-d²)",
    "spherical": "(1 - 1.5 d + 0.5 d³ up to d = 1, then 0)",
}
# In lengthscales, the distance at which the correlation has fallen to 0.05 (or to 0).
REACH = {"exponential": 3.0, "matern32": 2.7, "matern52": 2.6, "gaussian": 1.7, "spherical": 1.0}
JITTER = 1e-9  # of the field's variance, so that a smooth field without noise can be factored


class Sites(NamedTuple):
    """Observations of the same ``sample`` have correlated noise; those of sample -1 have none."""

    points: Array  # by row: east, north, up, time, and any covariates of the covariance
    variable: Array
    sample: Array

    @classmethod
    def at(cls, points: Array, variable: int = 0) -> "Sites":
        """The field itself, without noise."""
        count = points.shape[1]
        full = np.vstack([points, np.zeros((max(4 - len(points), 0), count))])
        return cls(full, np.full(count, variable), np.full(count, -1))

    @property
    def size(self) -> int:
        return len(self.sample)

    def take(self, index: Any) -> "Sites":
        return Sites(*(np.ascontiguousarray(part[..., index]) for part in self))

    def joined(self, other: "Sites") -> "Sites":
        return Sites(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


class Covariance(NamedTuple):
    shape: Array
    metric: Array  # weights of dx^2, dx dy, dy^2 and dz^2 in d^2, then the decay per unit of time
    field: Array  # between variables
    noise: Array

    def scaled(self, factor: float) -> "Covariance":
        return self._replace(field=factor * self.field, noise=factor * self.noise)

    def semivariance(self, a: int, b: int, distance: Array, sites: Sites) -> Array:
        """Between two variables, at distances in lengthscales."""
        return np.asarray(self.noise[a, b] + self.field[a, b] * (1 - profile(self.shape, distance)))

    def variance(self, sites: Sites) -> Array:
        noise = np.diag(self.noise)[sites.variable] * (sites.sample >= 0)
        return np.asarray(np.diag(self.field)[sites.variable] * (1 + JITTER) + noise)

    def between(self, first: Sites, second: Sites) -> Array:
        return _between(*first, *second, *self, False)

    def lower(self, sites: Sites) -> Array:
        """The lower triangle of the matrix among some sites."""
        matrix = _between(*sites, *sites, *self, True)
        np.fill_diagonal(matrix, self.variance(sites))
        return matrix


def profile(shape: Array, distance: Array) -> Array:
    """The correlation at distances in lengthscales."""
    d = np.minimum(distance, shape[5])
    return np.asarray(np.polyval([*shape[2::-1], 1], d) * np.exp(-d * (shape[3] + d * shape[4])))


@kernel(inline="always")
def constants(shape: Array, metric: Array) -> Any:
    """As a tuple, which the compiler knows that no loop overwrites."""
    s, m = shape, metric
    return s[0], s[1], s[2], s[3], s[4], s[5], m[0], m[1], m[2], m[3], m[4]


@kernel(inline="always")
def correlation(dx: float, dy: float, dz: float, dt: float, c: Any) -> tuple[float, float]:
    """The correlation, and its derivative in the squared distance."""
    d = math.sqrt(abs(fma(dx, fma(c[6], dx, c[7] * dy), fma(c[8] * dy, dy, c[9] * dz * dz))))
    d = d if d < c[5] else c[5]
    decay = fma(d, fma(d, c[4], c[3]), c[10] * abs(dt))
    fall = exp_unguarded(-decay) * (1.0 if decay < 50.0 else 0.0)  # tiny products are slow
    factor = fma(d, fma(d, fma(d, c[2], c[1]), c[0]), 1.0)
    slope = fma(-factor, fma(d, 2.0 * c[4], c[3]), fma(d, fma(d, 3.0 * c[2], 2.0 * c[1]), c[0]))
    return factor * fall, 0.5 * slope * fall / (d + 1e-150)


@kernel
def correlations(gaps: Array, found: Array, count: int, c: Any) -> None:
    """A loop of its own is long and plain enough to be vectorised."""
    for j in range(count):
        found[j] = correlation(gaps[0, j], gaps[1, j], gaps[2, j], gaps[3, j], c)[0]


@kernel
def _row(at: Array, others: Array, c: Any, values: Array, slopes: Array) -> None:
    """From one point to as many others as there are ``values``; ``slopes`` may be empty."""
    x, y, z, t = at[0], at[1], at[2], at[3]
    if len(slopes):
        for j in range(len(values)):
            gap = others[0, j] - x, others[1, j] - y, others[2, j] - z, others[3, j] - t
            values[j], slopes[j] = correlation(gap[0], gap[1], gap[2], gap[3], c)
    else:
        for j in range(len(values)):
            gap = others[0, j] - x, others[1, j] - y, others[2, j] - z, others[3, j] - t
            values[j] = correlation(gap[0], gap[1], gap[2], gap[3], c)[0]


@kernel
def _between(
    points: Array,
    variable: Array,
    sample: Array,
    others: Array,
    other_variable: Array,
    other_sample: Array,
    shape: Array,
    metric: Array,
    field: Array,
    noise: Array,
    lower: bool,
) -> Array:
    matrix, c = np.zeros((len(sample), len(other_sample))), constants(shape, metric)
    for i in range(len(sample)):
        row, own, count = matrix[i], variable[i], i if lower else len(other_sample)
        _row(points[:, i], others, c, row[:count], row[:0])
        if len(field) == 1:
            variance = field[0, 0]
            for j in range(count):
                row[j] *= variance
            continue
        for j in range(count):
            row[j] *= field[own, other_variable[j]]
            if sample[i] >= 0 and sample[i] == other_sample[j]:
                row[j] += noise[own, other_variable[j]]
    return matrix


@kernel
def log_density(
    residual: Array,
    metric: Array,
    field: Array,
    noise: Array,
    shape: Array,
    points: Array,
    variable: Array,
    sample: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The exact log density of noisy observations, then its gradient in the first four inputs."""
    size, c = len(residual), constants(shape, metric)
    matrix, values, slopes = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        row, own = matrix[i], variable[i]
        _row(points[:, i], points, c, values[i, :i], slopes[i, :i])
        for j in range(i):
            row[j] = values[i, j] * field[own, variable[j]]
        for j in range(i if len(field) > 1 else 0):
            if sample[j] == sample[i]:
                row[j] += noise[own, variable[j]]
        row[i] = field[own, own] * (1.0 + JITTER) + noise[own, own]
    log_determinant, solved = lapack.invert(matrix), np.zeros(size)
    for i in range(size):
        row, value = matrix[i], residual[i]
        for j in range(i):
            solved[j] += row[j] * value
        solved[i] += dots(row[: i + 1], (residual,))[0]
    by_field, by_noise, same = np.zeros(field.shape), np.zeros(noise.shape), np.empty(size)
    xs, ys, zs, ts = points[0], points[1], points[2], points[3]
    scaled, (xx, xy, yy, zz, tt) = np.empty(size), np.zeros((5, size))  # sums down each column
    for i in range(size):
        row, own = matrix[i], variable[i]
        diagonal = 0.5 * (solved[i] ** 2 - row[i])
        by_field[own, own] += diagonal * (1.0 + JITTER)
        by_noise[own, own] += diagonal
        for j in range(i):
            row[j] = solved[i] * solved[j] - row[j]
            scaled[j] = row[j] * field[own, variable[j]]
        x, y, z, t = xs[i], ys[i], zs[i], ts[i]
        for j in range(i):
            dx, dy, dz, dt = xs[j] - x, ys[j] - y, zs[j] - z, ts[j] - t
            value, slope = values[i, j], slopes[i, j] * scaled[j]
            xx[j], xy[j] = xx[j] + slope * dx * dx, xy[j] + slope * dx * dy
            yy[j], zz[j] = yy[j] + slope * dy * dy, zz[j] + slope * dz * dz
            tt[j] -= scaled[j] * value * abs(dt)
        for other in range(len(field)):
            for j in range(i):
                scaled[j], same[j] = row[j] if variable[j] == other else 0.0, sample[j] == sample[i]
            by_own, by_shared = dots(scaled[:i], (values[i], same))
            by_field[own, other] += by_own
            by_noise[own, other] += by_shared
    by_metric = np.array([xx.sum(), xy.sum(), yy.sum(), zz.sum(), tt.sum()])
    value = -0.5 * (log_determinant + np.sum(residual * solved) + size * math.log(2 * math.pi))
    return np.array([value]), -solved, by_metric, by_field, by_noise
