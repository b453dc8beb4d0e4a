"""The multinomial logit's likelihood when covariates take few values, as most rasters' do.

Columns fall into groups, each with a table of its distinct rows, or levels. A cell's odds are the
product of its levels' odds, so a cell costs a few look-ups and no exponential. This is exact.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from spatialbayes.numerics import Array, dots, fma, kernel
from spatialbayes.numerics.elementary import exp_unguarded

LEAST_CELLS = 10_000  # with fewer, the plain product is quick enough
LARGEST_SHARE = 0.25  # of the design's entries that the tables may hold
_FEW_LEVELS = 500  # up to which two covariates share a table
_BLOCK, _PAIR = 512, ir.VectorType(ir.DoubleType(), 2)
_LARGEST = 600.0  # log odds that neither overflow nor make up for a factor that has underflowed


class Tables(NamedTuple):
    """Levels are numbered through all groups, and the field's nodes come last."""

    spans: Array  # by column, its group's first level and the one after its last
    values: Array  # of each column at those levels, end to end
    levels: list[Array]  # by group, that of each cell


def tabulate(matrix: Array, node: Array) -> Tables | None:
    """None if the tables would not be much smaller than the design. ``node`` may be empty."""
    if len(matrix) < LEAST_CELLS:
        return None
    groups, member = list[Array](), []
    for column in matrix.T:
        own, distinct = pd.factorize(column)
        for k, group in enumerate(groups):
            joint = pd.factorize(group * len(distinct) + own)[0]
            if joint.max() < max(group.max() + 1, len(distinct), _FEW_LEVELS):
                groups[k] = joint
                member.append(k)
                break
        else:
            member.append(len(groups))
            groups.append(own)
    examples = [np.unique(group, return_index=True)[1] for group in groups]
    values = np.concatenate([matrix[examples[k], column] for column, k in enumerate(member)])
    if len(values) > LARGEST_SHARE * matrix.size:
        return None
    starts = np.cumsum([0, *map(len, examples)])
    pairs = zip(starts, [*groups, node], strict=True)
    levels = [(start + group).astype(np.uint32) for start, group in pairs if len(group)]
    return Tables(np.c_[starts[member], starts[1:][member]], values, levels)


@kernel
def outcome_counts(y: Array, rows: Array, codes: Array, size: Array, *levels: Array) -> Array:
    """By code and level, the cells of ``y[rows]`` that have both. ``size`` counts the levels."""
    counts = np.zeros((len(codes), size[0]))
    for j in range(len(codes)):
        for i in range(len(rows)):
            if y[rows[i]] == codes[j]:
                for group in levels:
                    counts[j, group[i]] += 1.0
    return counts


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Pointers to ``work[i]`` and to each ``table[group[cell]]``, as vectors of two."""

    def data(kind: Any, array: Any) -> Any:
        return context.make_array(kind)(context, builder, array).data

    (work, i, table, levels, cell), kinds = arguments[:5], signature.args
    work, table = (builder.bitcast(data(kinds[0], a), _PAIR.as_pointer()) for a in (work, table))
    groups = [data(kinds[3].dtype, group) for group in cgutils.unpack_tuple(builder, levels)]
    found = [builder.zext(builder.load(builder.gep(group, [cell])), i.type) for group in groups]
    return [builder.gep(work, [i]), *(builder.gep(table, [level]) for level in found)]


@intrinsic
def _multiply_rows(context: Any, work: Any, i: Any, table: Any, levels: Any, cell: Any) -> Any:
    """``work[i] = prod(table[group[cell]] for group in levels)``, for contiguous arrays."""

    def build(context: Any, builder: Any, *call: Any) -> None:
        out, *rows = _rows(context, builder, *call)
        builder.store(reduce(builder.fmul, [builder.load(row, align=8) for row in rows]), out, 8)

    return numba.void(work, i, table, levels, cell), build


@intrinsic
def _add_to_rows(
    context: Any, work: Any, i: Any, table: Any, levels: Any, cell: Any, scale: Any
) -> Any:
    """``table[group[cell]] += scale * work[i]`` for each group in ``levels``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (source, *rows), both = _rows(context, builder, signature, arguments), _PAIR(None)
        for lane in map(ir.IntType(32), range(2)):
            both = builder.insert_element(both, arguments[5], lane)
        added = builder.fmul(builder.load(source, align=8), both)
        for row in rows:
            builder.store(builder.fadd(builder.load(row, align=8), added), row, 8)

    return numba.void(work, i, table, levels, cell, scale), build


@kernel
def _expected(logs: Array, levels: tuple[Array, ...]) -> tuple[float, Array]:
    """The cells' summed log normalising constants, and the expected counts.

    Outcomes are held in pairs, so that one look-up serves two.
    """
    pairs, size = (len(logs) + 1) // 2, logs.shape[1]
    odds, sums = np.zeros((pairs, size, 2)), np.zeros((pairs, size, 2))
    for j in range(len(logs)):
        for level in range(size):
            odds[j // 2, level, j % 2] = exp_unguarded(logs[j, level])
    work, total, result, product = np.empty((pairs, _BLOCK, 2)), np.empty(_BLOCK), 0.0, 1.0
    for start in range(0, len(levels[0]), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(levels[0]) - start))
        total.fill(1.0)
        for j in range(pairs):
            table, own = odds[j], work[j]
            for i in range(count):
                _multiply_rows(own, i, table, levels, first + i)
            for i in range(count):
                total[i] += own[i, 0] + own[i, 1]
        for k in range(0, _BLOCK, 4):  # one logarithm serves many cells
            four = (total[k] * total[k + 1]) * (total[k + 2] * total[k + 3])
            if product * four < 1e300:
                product *= four
            else:
                result, product = result + math.log(product), 1.0
                for own_total in total[k : k + 4]:
                    result += math.log(own_total)
        for k in range(_BLOCK):
            total[k] = 1.0 / total[k]
        for j in range(pairs):
            table, own = sums[j], work[j]
            for i in range(count):
                _add_to_rows(own, i, table, levels, first + i, total[i])
    expected = np.empty(logs.shape)
    for j in range(len(logs)):
        for level in range(size):
            expected[j, level] = sums[j // 2, level, j % 2]
    return result + math.log(product), expected


@kernel
def _expected_on_log_scale(logs: Array, levels: tuple[Array, ...]) -> tuple[float, Array]:
    """`_expected` for odds that might overflow. It is many times slower."""
    expected, work, result = np.zeros(logs.shape), np.empty(len(logs)), 0.0
    for i in range(len(levels[0])):
        top = 0.0
        for j in range(len(logs)):
            work[j] = 0.0
            for group in levels:
                work[j] += logs[j, group[i]]
            top = max(top, work[j])
        total = math.exp(-top)
        for j in range(len(logs)):
            work[j] = math.exp(work[j] - top)
            total += work[j]
        result += top + math.log(total)
        for j in range(len(logs)):
            for group in levels:
                expected[j, group[i]] += work[j] / total
    return result, expected


@kernel
def log_likelihood(
    coef: Array, field: Array, counts: Array, spans: Array, values: Array, *levels: Array
) -> tuple[Array, Array, Array]:
    """The log likelihood, and its gradients in ``coef`` and ``field``."""
    logs, nodes = np.zeros(counts.shape), counts.shape[1] - field.shape[1]
    result, largest = 0.0, 0.0
    for j in range(len(coef)):
        used = 0
        for c in range(len(spans)):
            own, column, weight = logs[j, spans[c, 0] : spans[c, 1]], values[used:], coef[j, c]
            for level in range(len(own)):
                own[level] = fma(weight, column[level], own[level])
            used += len(own)
        for node in range(field.shape[1]):
            logs[j, nodes + node] = field[j, node]
        result += dots(counts[j], (logs[j],))[0]
        for level in range(logs.shape[1]):
            largest = logs[j, level] if logs[j, level] > largest else largest
    if largest * len(levels) < _LARGEST:
        normaliser, errors = _expected(logs, levels)
    else:
        normaliser, errors = _expected_on_log_scale(logs, levels)
    by_coef, by_field = np.empty(coef.shape), np.empty(field.shape)
    for j in range(len(coef)):
        used = 0
        for level in range(logs.shape[1]):
            errors[j, level] = counts[j, level] - errors[j, level]
        for c in range(len(spans)):
            own = errors[j, spans[c, 0] : spans[c, 1]]
            by_coef[j, c], used = dots(own, (values[used:],))[0], used + len(own)
        for node in range(field.shape[1]):
            by_field[j, node] = errors[j, nodes + node]
    return np.full(1, result - normaliser), by_coef, by_field
