"""Tables with known row and column sums: the nearest one in proportion, and in whole numbers.

A table is a list of entries. ``ends`` gives the two sums that each entry counts towards, or -1 for
a sum that is unknown. Sums that share an entry should have close numbers, since a band is factored.
"""

import math

import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.numerics.jit import kernel


@kernel
def _margins(values: Array, ends: Array, count: int) -> Array:
    sums = np.zeros(count + 1)  # the last takes the unknown ones
    for k in range(len(values)):
        sums[ends[k, 0]] += values[k]
        sums[ends[k, 1]] += values[k]
    return sums


@kernel
def _solve(values: Array, ends: Array, right: Array) -> Array:
    """By the Jacobian of the sums in their log factors. ``right`` ends with a spare entry."""
    count, width = len(right) - 1, 0
    for k in range(len(ends)):
        if min(ends[k, 0], ends[k, 1]) >= 0:
            width = max(width, abs(ends[k, 0] - ends[k, 1]))
    band, x, diagonal = np.zeros((count, width + 1)), right.copy(), _margins(values, ends, count)
    for k in range(len(ends)):
        if min(ends[k, 0], ends[k, 1]) >= 0:
            band[min(ends[k, 0], ends[k, 1]), abs(ends[k, 0] - ends[k, 1])] += values[k]
    for i in range(count):
        # Rows can gain what columns lose, so the matrix is singular without a ridge.
        band[i, 0] += diagonal[i] * (1.0 + 1e-11) + 1e-300
        for j in range(1, min(width + 1, count - i)):
            ratio = band[i, j] / band[i, 0]
            x[i + j] -= ratio * x[i]
            for m in range(j, width + 1):
                band[i + j, m - j] -= ratio * band[i, m]
    for i in range(count - 1, -1, -1):
        for j in range(1, min(width + 1, count - i)):
            x[i] -= band[i, j] * x[i + j]
        x[i] /= band[i, 0]
    x[count] = 0.0
    return x


@kernel
def _fit_proportionally(values: Array, logs: Array, ends: Array, sums: Array) -> None:
    for side in range(2):
        found = _margins(values, ends, len(sums))
        for k in range(len(logs)):
            if ends[k, side] >= 0:
                values[k] *= sums[ends[k, side]] / found[ends[k, side]]
                logs[k] = math.log(values[k])


@kernel
def rake(log_values: Array, ends: Array, sums: Array) -> Array:
    """The table times a factor for each known sum, such that those hold; NaN if that fails.

    The sums must be positive.
    """
    count, logs, values = len(sums), log_values.copy(), np.empty(len(log_values))
    worst = np.inf
    for sweep in range(300):
        for k in range(len(logs)):
            values[k] = math.exp(min(max(logs[k], -200.0), 200.0))
        gap, worst = _margins(values, ends, count), 0.0
        for i in range(count):
            worst = max(worst, abs(sums[i] - gap[i]) / (1e-7 + 1e-12 * sums[i]))
        if not worst > 1.0:  # so too if a value is NaN, which the sampler then rejects
            return values
        if sweep < 10 or sweep % 3 == 0:  # proportional fitting brings Newton's method near
            _fit_proportionally(values, logs, ends, sums)
            continue
        for i in range(count):
            gap[i] = sums[i] - gap[i]
        step, longest = _solve(values, ends, gap), 1.0
        for k in range(len(logs)):
            longest = max(longest, step[ends[k, 0]] + step[ends[k, 1]])
        for k in range(len(logs)):
            logs[k] += max((step[ends[k, 0]] + step[ends[k, 1]]) / longest, -30.0)
    return values if worst < 1e4 else values * np.nan


@kernel
def rake_transposed(by: Array, values: Array, ends: Array, sums: Array) -> Array:
    """Carry a gradient in the result of `rake` back to its log values."""
    step, result = _solve(values, ends, _margins(by * values, ends, len(sums))), np.empty(len(by))
    for k in range(len(by)):
        result[k] = values[k] * (by[k] - step[ends[k, 0]] - step[ends[k, 1]])
    return result


@kernel
def rounded(values: Array, ends: Array, count: int, uniforms: Array) -> Array:
    """Each entry rounded up or down at random, keeping its mean and every known sum.

    Fractional entries form cycles, and mass moves round one until an entry is whole (Cox 1987).
    """
    # All unknown rows act as one sum, as do unknown columns. A last entry makes both whole.
    nodes, loose = np.empty((len(values) + 1, 2), np.int64), 0.0
    for k in range(len(nodes)):
        for side in range(2):
            known = k < len(values) and ends[k, side] >= 0
            nodes[k, side] = ends[k, side] if known else count + side
        loose += values[k] if k < len(values) and ends[k, 0] < 0 else 0.0
    x, order = np.append(values, math.ceil(loose) - loose), np.argsort(nodes.ravel())
    starts = np.searchsorted(nodes.ravel()[order], np.arange(count + 3))
    path, depth, used = np.empty(count + 3, np.int64), np.empty(count + 2, np.int64), 0
    for first in range(len(x)):
        while x[first] % 1.0:
            depth[:] = -1
            node, entry, length = nodes[first, 0], first, 0
            while entry >= 0 and depth[node] < 0:
                depth[node], path[length] = length, entry
                node, entry, length = nodes[entry].sum() - node, -1, length + 1
                for other in order[starts[node] : starts[node + 1]]:
                    if other // 2 != path[length - 1] and x[other // 2] % 1.0:
                        entry = other // 2
            if depth[node] < 0:  # a sum's only fraction is rounding error
                x[path[length - 1]] = np.rint(x[path[length - 1]])
                continue
            cycle, up, down = path[depth[node] : length], 1.0, 1.0
            for k in range(len(cycle)):
                room = x[cycle[k]] % 1.0 if k % 2 else 1.0 - x[cycle[k]] % 1.0
                up, down = min(up, room), min(down, 1.0 - room)
            move, used = up if uniforms[used] * (up + down) < down else -down, used + 1
            for k in range(len(cycle)):
                moved = x[cycle[k]] + (-move if k % 2 else move)
                near = abs(moved - np.rint(moved)) < 1e-9 + 1e-14 * moved
                x[cycle[k]] = np.rint(moved) if near else moved
    return x[:-1]
