"""Many small regressions of one site on a few others, under a covariance."""

import math

import numpy as np

from spatialbayes.numerics import Array, threads
from spatialbayes.numerics.gp.covariances import JITTER, Sites, constants, correlations
from spatialbayes.numerics.gp.local_covariances import AnyCovariance, LocalCovariance, side_by_side
from spatialbayes.numerics.jit import LANES, fma, kernel, subtract_products


def regress(sites: Sites, members: Array, covariance: AnyCovariance) -> tuple[Array, Array]:
    """Weights and residual variance of the last site in each row, given the others (-1: none)."""
    weights, variances = np.empty((len(members), members.shape[1] - 1)), np.empty(len(members))
    field, local = covariance.field, (np.empty((2, 0, 0)), np.empty(0))
    if isinstance(covariance, LocalCovariance):
        field = np.ones(field.shape)
        local = covariance.factors(sites), covariance.field_variance(sites)
    given = covariance.shape, covariance.metric, field, covariance.noise, *local

    def work(rows: slice) -> None:
        _regress(*sites, members[rows], *given, weights[rows], variances[rows], LANES)

    parts = [slice(start, start + 1024) for start in range(0, len(members), 1024)]
    threads.for_each(work, parts)
    return weights, variances


@kernel
def _regress(
    points: Array,
    variable: Array,
    sample: Array,
    members: Array,
    shape: Array,
    metric: Array,
    field: Array,
    noise: Array,
    factors: Array,
    local_variance: Array,
    weights: Array,
    variances: Array,
    lanes: int,
) -> None:
    """The matrices are too small to vectorise, so ``lanes`` of them are factored side by side.

    It is `LANES`, passed in because LLVM unrolls a loop of known length instead of vectorising it.
    ``factors`` and ``local_variance`` are a `LocalCovariance`'s, or else empty.
    """
    (count, size), c = members.shape, constants(shape, metric)
    place, held = np.zeros((4, size, lanes)), np.zeros((size, lanes), np.int64)
    live, inverse, total = np.zeros((size, lanes)), np.empty((size, lanes)), np.empty(lanes)
    factor, several = np.empty((size * (size + 1) // 2, lanes)), len(field) > 1
    gaps, found = np.empty((4, size * LANES)), np.empty(size * LANES)
    amplitude = 1.0 if several else math.sqrt(field[0, 0])
    fields = factors.shape[1]
    own_factors, work = np.empty((2, fields, size, lanes)), np.empty((2, size * LANES))
    for start in range(0, count, lanes):
        for lane in range(lanes):
            for a in range(size):
                site = members[min(start + lane, count - 1), a]
                held[a, lane], live[a, lane] = site, amplitude if site >= 0 else 0.0
                for axis in range(4):
                    place[axis, a, lane] = points[axis, site]
                for k in range(fields):
                    own_factors[0, k, a, lane] = factors[0, k, site]
                    own_factors[1, k, a, lane] = factors[1, k, site]
        for a in range(size):
            row = a * (a + 1) // 2
            for axis in range(4):
                for b in range(a):
                    for k in range(LANES):
                        gaps[axis, b * LANES + k] = place[axis, a, k] - place[axis, b, k]
            if fields:
                side_by_side(gaps, found, a, own_factors, shape[6] > 2, c, work)
            else:
                correlations(gaps, found, a * LANES, c)
            for b in range(a):
                for k in range(LANES):
                    total[k] = found[b * LANES + k] * live[a, k] * live[b, k]
                for k in range(lanes if several else 0):
                    i, j = held[a, k], held[b, k]
                    total[k] *= field[variable[i], variable[j]]
                    if min(i, j) >= 0 and sample[i] >= 0 and sample[i] == sample[j]:
                        total[k] += noise[variable[i], variable[j]]
                subtract_products(total, factor, (row, b * (b + 1) // 2, b))
                for k in range(lanes):
                    factor[row + b, k] = total[k] * inverse[b, k]
            for k in range(lanes):
                own = variable[held[a, k]]
                extra = noise[own, own] if sample[held[a, k]] >= 0 else 0.0
                variance = local_variance[held[a, k]] if fields else field[own, own]
                total[k] = variance * (1.0 + JITTER) + extra
            subtract_products(total, factor, (row, row, a))
            for k in range(lanes):
                inverse[a, k] = 1.0 / math.sqrt(total[k])
        last = (size - 1) * size // 2
        for a in range(size - 2, -1, -1):
            row = a * (a + 1) // 2
            for k in range(lanes):
                total[k] = factor[last + a, k] * inverse[a, k]
            for b in range(a):
                for k in range(lanes):
                    factor[last + b, k] = fma(-total[k], factor[row + b, k], factor[last + b, k])
            for k in range(min(lanes, count - start)):
                weights[start + k, a] = total[k]
        for k in range(min(lanes, count - start)):
            variances[start + k] = inverse[size - 1, k] ** -2
