"""The multinomial logit: outcome 0 has the predictor 0, and each other outcome has its own."""

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.elementary import exp_unguarded
from spatialbayes.numerics.jit import dots, fma

BLOCK = 224  # rows whose design stays in the fastest cache between the two products
_SINGLE_ABOVE = 500_000


def log_probabilities(predictors: Array) -> Array:
    """The outcomes run along the first axis, and the result has outcome 0 in front."""
    full = np.concatenate([np.zeros((1, *predictors.shape[1:]), predictors.dtype), predictors])
    full -= full.max(axis=0)
    return np.asarray(full - np.log(np.exp(full).sum(axis=0)))


def in_blocks(matrix: Array) -> Array:
    """A design as (blocks, columns, rows). A large one is single, as memory limits the speed."""
    dtype = np.float32 if matrix.size > _SINGLE_ABOVE else float
    padded = np.zeros((-(-len(matrix) // BLOCK) * BLOCK, matrix.shape[1]), dtype)
    padded[: len(matrix)] = matrix
    return np.ascontiguousarray(padded.reshape(-1, BLOCK, matrix.shape[1]).transpose(0, 2, 1))


@kernel
def _normalise(work: Array, top: Array, total: Array) -> None:
    """Turn predictors into probabilities. ``top + log(total)`` is the normalising constant."""
    top[:] = 0.0
    for j in range(len(work)):
        for i in range(BLOCK):
            top[i] = work[j, i] if work[j, i] > top[i] else top[i]
    for i in range(BLOCK):
        total[i] = exp_unguarded(-top[i])
    for j in range(len(work)):
        for i in range(BLOCK):
            work[j, i] = exp_unguarded(work[j, i] - top[i])
            total[i] += work[j, i]
    for j in range(len(work)):
        for i in range(BLOCK):
            work[j, i] /= total[i]


@kernel
def _add_product(result: Array, coef: Array, design: Array) -> None:
    """``result += coef @ design``, four columns at a time to save loads and stores."""
    whole = len(coef) // 4 * 4
    for c in range(0, whole, 4):
        p, q, r, s = coef[c], coef[c + 1], coef[c + 2], coef[c + 3]
        first, second, third, fourth = design[c], design[c + 1], design[c + 2], design[c + 3]
        for i in range(len(result)):
            half = fma(q, second[i], fma(p, first[i], result[i]))
            result[i] = fma(s, fourth[i], fma(r, third[i], half))
    for c in range(whole, len(coef)):
        weight, column = coef[c], design[c]
        for i in range(len(result)):
            result[i] = fma(weight, column[i], result[i])


@kernel
def _add_transposed(result: Array, errors: Array, design: Array) -> None:
    """``result += design @ errors``, likewise."""
    whole = len(result) // 4 * 4
    for c in range(0, whole, 4):
        sums = dots(errors, (design[c], design[c + 1], design[c + 2], design[c + 3]))
        for k in range(4):
            result[c + k] += sums[k]
    for c in range(whole, len(result)):
        result[c] += dots(errors, (design[c],))[0]


@kernel
def log_likelihood(
    coef: Array, field: Array, y: Array, rows: Array, codes: Array, node: Array, blocks: Array
) -> tuple[Array, Array, Array]:
    """The log likelihood of ``y[rows]``, and its gradients in ``coef`` and ``field``.

    Both have a row for each of ``codes``; any other code is outcome 0. ``node`` gives each row's
    column of the field, and is not read if the field has no columns.
    """
    by_coef, by_field, result = np.zeros(coef.shape), np.zeros(field.shape), 0.0
    work, top, total = np.empty((len(coef), BLOCK)), np.empty(BLOCK), np.empty(BLOCK)
    seen, later, ones = np.empty((len(coef), BLOCK)), np.empty(BLOCK), np.ones(BLOCK)
    for b in range(len(blocks)):
        design, first = blocks[b], b * BLOCK
        count = min(BLOCK, len(rows) - first)
        own = rows[first : first + count]
        for i in range(count):
            later[i] = y[own[i]]
        work.fill(0.0)
        for j in range(len(coef)):
            _add_product(work[j], coef[j], design)
            if field.shape[1]:
                for i in range(count):
                    work[j, i] += field[j, node[first + i]]
            code = codes[j]
            for i in range(count):
                seen[j, i] = later[i] == code
            result += dots(seen[j, :count], (work[j],))[0]
        _normalise(work, top, total)
        total[count:] = 1.0
        product = 1.0  # of at most 224 numbers between 1 and 20, which cannot overflow
        for i in range(0, BLOCK, 4):  # in fours, as each step waits for the last
            product *= (total[i] * total[i + 1]) * (total[i + 2] * total[i + 3])
        result -= dots(top[:count], (ones,))[0] + np.log(product)
        for j in range(len(coef)):
            for i in range(count):
                work[j, i] = seen[j, i] - work[j, i]
            if field.shape[1]:
                for i in range(count):
                    by_field[j, node[first + i]] += work[j, i]
            _add_transposed(by_coef[j], work[j], design)  # the design's padding is zero
    return np.full(1, result), by_coef, by_field
