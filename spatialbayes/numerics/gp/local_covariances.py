"""Sums of independent fields, each with an sd and a lengthscale that may differ from site to site.

In D dimensions, a field with sds s and t and lengthscales a and b at two sites has the covariance
``s t (a b / m)^(D/2) correlation(distance / sqrt(m))``, where m is the mean of a² and b² (Paciorek
and Schervish 2006). Unless the lengthscale is constant, that needs a correlation that is valid in
every dimension, which the spherical is not.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.gp import lapack
from spatialbayes.numerics.gp.covariances import (
    JITTER,
    Covariance,
    Sites,
    constants,
    correlation,
    profile,
)
from spatialbayes.numerics.jit import LANES, dots

_AVERAGED = 50  # sites, in a semivariogram


class LocalCovariance(NamedTuple):
    """Each field has a row of ``sd_terms`` and ``length_terms``: a constant, then slopes.

    On the sites' covariates, these give the logs of factors on its loadings and on the metric's
    lengthscale.
    """

    shape: Array  # as in `Covariance`, and then D, which is 2 or 3
    metric: Array
    loadings: Array  # (fields, variables)
    noise: Array
    sd_terms: Array
    length_terms: Array

    @property
    def field(self) -> Array:
        """Between variables, where the covariates are zero."""
        loadings = self.loadings * np.exp(self.sd_terms[:, :1])
        return np.asarray(loadings.T @ loadings)

    def scaled(self, factor: float) -> "LocalCovariance":
        return self._replace(loadings=factor**0.5 * self.loadings, noise=factor * self.noise)

    def _local(self, sites: Sites) -> tuple[Array, Array]:
        """Each field's signed sd and relative lengthscale, as (fields, sites)."""
        sd, length = (
            np.exp(terms[:, :1] + terms[:, 1:] @ sites.points[4:])
            for terms in (self.sd_terms, self.length_terms)
        )
        return self.loadings[:, sites.variable] * sd, length

    def factors(self, sites: Sites) -> Array:
        """``s a^(D/2)`` and ``a²``, as (2, fields, sites)."""
        sd, length = self._local(sites)
        return np.ascontiguousarray([sd * length ** (self.shape[6] / 2), length**2])

    def field_variance(self, sites: Sites) -> Array:
        return np.asarray(np.sum(self._local(sites)[0] ** 2, axis=0))

    def variance(self, sites: Sites) -> Array:
        noise = np.diag(self.noise)[sites.variable] * (sites.sample >= 0)
        return np.asarray(self.field_variance(sites) * (1 + JITTER) + noise)

    def between(self, first: Sites, second: Sites, lower: bool = False) -> Array:
        factors, rest = map(self.factors, (first, second)), (self.shape, self.metric, self.noise)
        return _between(*first, *second, *factors, *rest, lower)

    def lower(self, sites: Sites) -> Array:
        matrix = self.between(sites, sites, True)
        np.fill_diagonal(matrix, self.variance(sites))
        return matrix

    def semivariance(self, a: int, b: int, distance: Array, sites: Sites) -> Array:
        """The mean over some sites of what it would be if everywhere were like that site."""
        some = sites.take(
            slice(0, None, -(-sites.size // _AVERAGED) if self.varies else sites.size)
        )
        (first, length), (second, _) = (
            self._local(some._replace(variable=np.full(some.size, own))) for own in (a, b)
        )
        rise = 1 - profile(self.shape, distance[:, None, None] / length)
        return np.asarray(self.noise[a, b] + (first * second * rise).sum(axis=1).mean(axis=1))

    @property
    def varies(self) -> bool:
        return self.sd_terms.shape[1] > 1


type AnyCovariance = Covariance | LocalCovariance


@kernel(inline="always")
def _pair(gap: Any, inverse: float, curved: bool, c: Any) -> tuple[float, float]:
    """``m^(-D/2) correlation``, and its derivative in the squared distance, given 1 / m."""
    unit = math.sqrt(inverse)
    value, slope = correlation(gap[0] * unit, gap[1] * unit, gap[2] * unit, gap[3], c)
    factor = inverse * (unit if curved else 1.0)
    return factor * value, factor * slope * inverse


@kernel
def _row(
    at: Array,
    square: float,
    others: Array,
    squares: Array,
    curved: bool,
    c: Any,
    values: Array,
    slopes: Array,
) -> None:
    """From one point to as many others as there are ``values``."""
    x, y, z, t = at[0], at[1], at[2], at[3]
    for j in range(len(values)):
        gap = others[0, j] - x, others[1, j] - y, others[2, j] - z, others[3, j] - t
        values[j], slopes[j] = _pair(gap, 2.0 / (square + squares[j]), curved, c)


@kernel
def _between(
    points: Array,
    variable: Array,
    sample: Array,
    others: Array,
    other_variable: Array,
    other_sample: Array,
    factors: Array,
    other_factors: Array,
    shape: Array,
    metric: Array,
    noise: Array,
    lower: bool,
) -> Array:
    size, c, curved = len(other_sample), constants(shape, metric), shape[6] > 2
    matrix, values, slopes = np.zeros((len(sample), size)), np.empty(size), np.empty(size)
    for i in range(len(sample)):
        row, count = matrix[i], i + 1 if lower else size
        for k in range(factors.shape[1]):
            own, amplitudes, squares = factors[0, k, i], other_factors[0, k], other_factors[1, k]
            if own != 0.0:
                _row(
                    points[:, i],
                    factors[1, k, i],
                    others,
                    squares,
                    curved,
                    c,
                    values[:count],
                    slopes,
                )
                for j in range(count):
                    row[j] += own * amplitudes[j] * values[j]
        for j in range(count if len(noise) > 1 and sample[i] >= 0 else 0):
            if sample[i] == other_sample[j]:
                row[j] += noise[variable[i], other_variable[j]]
    return matrix


@kernel
def side_by_side(
    gaps: Array, found: Array, a: int, factors: Array, curved: bool, c: Any, work: Array
) -> None:
    """For `neighbour_regressions`: from each lane's member ``a`` to its earlier ones.

    ``factors`` are the members', as (2, fields, members, lanes).
    """
    products, sums = work[0], work[1]
    for j in range(a * LANES):
        found[j] = 0.0
    for k in range(factors.shape[1]):
        for b in range(a):
            for lane in range(LANES):
                products[b * LANES + lane] = factors[0, k, a, lane] * factors[0, k, b, lane]
                sums[b * LANES + lane] = factors[1, k, a, lane] + factors[1, k, b, lane]
        for j in range(a * LANES):
            gap = gaps[0, j], gaps[1, j], gaps[2, j], gaps[3, j]
            found[j] += products[j] * _pair(gap, 2.0 / sums[j], curved, c)[0]


@kernel
def log_density(
    residual: Array,
    metric: Array,
    loadings: Array,
    noise: Array,
    sd_terms: Array,
    length_terms: Array,
    shape: Array,
    points: Array,
    variable: Array,
    sample: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The exact log density of noisy observations, then its gradient in the first six inputs."""
    size, fields, half = len(residual), len(loadings), shape[6] / 2
    factors, unloaded = np.empty((2, fields, size)), np.empty((fields, size))
    for k in range(fields):
        for i in range(size):
            log_sd, log_length = sd_terms[k, 0], length_terms[k, 0]
            for term in range(1, sd_terms.shape[1]):
                log_sd += sd_terms[k, term] * points[3 + term, i]
                log_length += length_terms[k, term] * points[3 + term, i]
            unloaded[k, i] = math.exp(log_sd + half * log_length)
            factors[0, k, i] = loadings[k, variable[i]] * unloaded[k, i]
            factors[1, k, i] = math.exp(2.0 * log_length)
    sites = points, variable, sample
    matrix = _between(*sites, *sites, factors, factors, shape, metric, 0.0 * noise, True)
    for i in range(size):
        matrix[i, i] *= 1.0 + JITTER
        for j in range(0 if len(noise) > 1 else i, i + 1):
            if sample[j] == sample[i]:
                matrix[i, j] += noise[variable[i], variable[j]]
    log_determinant, solved = lapack.invert(matrix), np.zeros(size)
    for i in range(size):
        row, value = matrix[i], residual[i]
        for j in range(i):
            solved[j] += row[j] * value
        solved[i] += dots(row[: i + 1], (residual,))[0]
    by_noise = np.zeros(noise.shape)
    for i in range(size):  # the matrix becomes the gradient in its own lower triangle
        row = matrix[i]
        for j in range(i + 1):
            row[j] = solved[i] * solved[j] - row[j]
        row[i] *= 0.5
        for j in range(0 if len(noise) > 1 else i, i + 1):
            if sample[j] == sample[i]:
                by_noise[variable[i], variable[j]] += row[j]
        row[i] *= 1.0 + JITTER
    by_metric, by_factors = _pull_back(matrix, factors, points, shape, metric)
    by_loadings = np.zeros(loadings.shape)
    by_sd, by_length = np.zeros(sd_terms.shape), np.zeros(sd_terms.shape)
    for k in range(fields):
        for i in range(size):
            by_loadings[k, variable[i]] += by_factors[0, k, i] * unloaded[k, i]
            by_log_sd = by_factors[0, k, i] * factors[0, k, i]
            by_log_length = half * by_log_sd + 2.0 * by_factors[1, k, i] * factors[1, k, i]
            for term in range(sd_terms.shape[1]):
                covariate = points[3 + term, i] if term else 1.0
                by_sd[k, term] += by_log_sd * covariate
                by_length[k, term] += by_log_length * covariate
    squares = dots(residual, (solved,))[0]
    value = np.full(1, -0.5 * (log_determinant + squares + size * math.log(2 * math.pi)))
    return value, -solved, by_metric, by_loadings, by_noise, by_sd, by_length


@kernel
def _pull_back(
    by_matrix: Array, factors: Array, points: Array, shape: Array, metric: Array
) -> tuple[Array, Array]:
    """From a gradient in the fields' covariances to those in the metric and the factors."""
    size, c, half = len(by_matrix), constants(shape, metric), shape[6] / 2
    values, slopes, moves = np.empty(size), np.empty(size), np.empty(size)
    by_factors, sums = np.zeros(factors.shape), np.zeros((5, size))  # down each column
    xs, ys, zs, ts = points[0], points[1], points[2], points[3]
    xx, xy, yy, zz, tt = sums[0], sums[1], sums[2], sums[3], sums[4]
    ones = np.ones(size)
    for k in range(factors.shape[1]):
        amplitudes, squares = factors[0, k], factors[1, k]
        by_amplitude, by_square = by_factors[0, k], by_factors[1, k]
        for i in range(size):
            row, count, own, square = by_matrix[i], i + 1, amplitudes[i], squares[i]
            _row(points[:, i], square, points, squares, half > 1, c, values[:count], slopes)
            for j in range(count):
                values[j] *= row[j]
                slopes[j] *= row[j] * own * amplitudes[j]
                by_amplitude[j] += values[j] * own
            by_amplitude[i] += dots(values[:count], (amplitudes,))[0]
            x, y, z, t = xs[i], ys[i], zs[i], ts[i]
            for j in range(count):
                dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                distance = dx * (c[6] * dx + c[7] * dy) + c[8] * dy * dy + c[9] * dz * dz
                values[j] *= own * amplitudes[j]
                moves[j] = -(half * values[j] + distance * slopes[j]) / (square + squares[j])
            for j in range(count):
                dx, dy, slope = xs[j] - x, ys[j] - y, slopes[j]
                xx[j], xy[j] = xx[j] + slope * dx * dx, xy[j] + slope * dx * dy
                yy[j] += slope * dy * dy
            for j in range(count):
                zz[j] += slopes[j] * (zs[j] - z) ** 2
                tt[j] -= values[j] * abs(ts[j] - t)
                by_square[j] += moves[j]
            by_square[i] += dots(moves[:count], (ones,))[0]
    return np.array([xx.sum(), xy.sum(), yy.sum(), zz.sum(), tt.sum()]), by_factors
