"""Weighted sums of draws, made without holding every draw of every unit."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Draws, Joint, Parts, Surface, chunks, draw_count

_HELD = 12_000_000  # joint draws times units


@dataclass(frozen=True)
class Sums:
    draws: Array  # (sums, draws)
    mean: Array
    variance: Array


def of_surface(
    surface: Surface,
    matrix: sp.csc_array,
    posterior: Draws,
    scale: str,
    seed: int,
    order: Array | None,
) -> Sums:
    """The random numbers follow the units, so a sum does not depend on which others are made.

    Means add up whatever the dependence, so they come from the blocks, as in a prediction.
    """
    count, joint = draw_count(posterior), surface.joint.get(scale)
    noisy = scale == "observation" and joint is None
    given, noise = np.zeros((matrix.shape[0], count)), np.zeros(matrix.shape[0])
    drawn = np.zeros(given.shape) if noisy else given
    for units in chunks(surface, posterior):
        if not (own := matrix[:, units].tocsr()).nnz:
            continue
        touched = np.flatnonzero(np.diff(own.indptr))
        own, block = own[touched], surface.block(units)
        values = block.on(scale).T
        given[touched] += own @ values
        if noisy:
            if block.variance.any():
                rng = np.random.default_rng([seed, 4, units.start])
                values = np.array([block.draw(unit, rng) for unit in range(len(values))], float)
                noise[touched] += own.power(2) @ block.variance.mean(axis=0)
            drawn[touched] += own @ values
    mean = given.mean(axis=1)
    if joint is not None and matrix.nnz:
        _fill(drawn, joint, matrix, seed, order)
    return Sums(drawn, mean, (given if noisy else drawn).var(axis=1) + noise)


def of_parts(parts: Parts, matrix: sp.csc_array, count: int, scale: str, seed: int) -> Sums:
    drawn = np.zeros((matrix.shape[0], count))
    mean = _fill(drawn, parts.joint["expected"], matrix, seed).mean(axis=1)
    if scale != "expected":
        _fill(drawn, parts.joint[scale], matrix, seed)
    return Sums(drawn, mean, drawn.var(axis=1))


def _fill(
    result: Array, joint: Joint, matrix: sp.csc_array, seed: int, order: Array | None = None
) -> Array:
    """All units at once, for a few draws at a time."""
    order = np.arange(result.shape[1]) if order is None else order
    rng, width = np.random.default_rng([seed, 5]), max(1, _HELD // max(matrix.shape[1], 1))
    for start in range(0, len(order), width):
        keep = order[start : start + width]
        result[:, keep] = matrix @ joint(keep, rng).T
    return result
