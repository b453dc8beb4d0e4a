"""A costly smooth function on a cube, replaced by a polynomial with only the terms it needs.

This is Newton interpolation at Leja points. Each term costs one evaluation and leaves the earlier
coefficients as they are, so terms can be added wherever the last ones were large.
"""

import heapq
from collections.abc import Callable
from functools import cache

import numpy as np

from spatialbayes.numerics import Array, kernel

MOST_DEGREE = 128

type Degrees = tuple[int, ...]


@cache
def _leja() -> Array:
    """The points, and the factor by which each basis function becomes 1 at its own."""
    candidates, nodes = np.cos(np.linspace(0, np.pi, 20_001)), [0.0]
    product, lengths = np.ones(len(candidates)), [1.0]
    for _ in range(MOST_DEGREE):
        product *= candidates - nodes[-1]
        best = np.argmax(np.abs(product))
        nodes.append(candidates[best])
        lengths.append(product[best])
    return np.array([nodes, np.r_[1.0, np.divide(lengths[:-1], lengths[1:])]])


class Polynomial:
    """Of a function from [-1, 1]^dimension to a vector. ``size`` measures a coefficient."""

    def __init__(
        self, exact: Callable[[Array], Array], dimension: int, size: Callable[[Array], float]
    ) -> None:
        self._exact, self._size, self.nodes = exact, size, _leja()
        self._degrees, self._coefficients = np.zeros((0, dimension), int), np.zeros((0, 0))
        self._sizes: dict[Degrees, float] = {}
        self._waiting: list[tuple[float, Degrees]] = [(0.0, (0,) * dimension)]

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def degrees(self) -> Array:
        return self._degrees[: len(self)]

    @property
    def coefficients(self) -> Array:
        return self._coefficients[: len(self)]

    def __call__(self, points: Array, outputs: slice = slice(None)) -> Array:
        return _all_terms(points, self.degrees, self.nodes) @ self.coefficients[:, outputs]

    def grow(self, count: int) -> None:
        while len(self) < count and self._waiting:
            self._add(heapq.heappop(self._waiting)[1])

    def _add(self, degrees: Degrees) -> None:
        if degrees in self._sizes:
            return
        parents = [_stepped(degrees, axis, -1) for axis, degree in enumerate(degrees) if degree]
        for parent in parents:
            self._add(parent)
        point, count = self.nodes[0, list(degrees)], len(self)
        surplus = self._exact(point) - (self(point[None])[0] if count else 0.0)
        if count == len(self._degrees):
            self._degrees = np.resize(self._degrees, (2 * count + 8, len(degrees)))
            self._coefficients = np.resize(self._coefficients, (2 * count + 8, len(surplus)))
        self._degrees[count], self._coefficients[count] = degrees, surplus
        # One coefficient can vanish by symmetry, so part of its parents' size is passed on.
        inherited = 0.1 * min((self._sizes[parent] for parent in parents), default=0.0)
        self._sizes[degrees] = self._size(surplus) if count else np.inf
        size = max(self._sizes[degrees], inherited)
        for axis, degree in enumerate(degrees):
            if degree < MOST_DEGREE:
                heapq.heappush(self._waiting, (-size, _stepped(degrees, axis, 1)))


def _stepped(degrees: Degrees, axis: int, step: int) -> Degrees:
    return (*degrees[:axis], degrees[axis] + step, *degrees[axis + 1 :])


@kernel
def terms(point: Array, degrees: Array, nodes: Array) -> tuple[Array, Array]:
    """The basis at a point, and its derivative along each axis."""
    count, dimension = degrees.shape
    single = np.ones((dimension, degrees.max() + 1))
    slope = np.zeros(single.shape)
    for axis in range(dimension):
        for k in range(1, single.shape[1]):
            gap = point[axis] - nodes[0, k - 1]
            single[axis, k] = single[axis, k - 1] * gap * nodes[1, k]
            slope[axis, k] = (slope[axis, k - 1] * gap + single[axis, k - 1]) * nodes[1, k]
    values, slopes = np.empty(count), np.empty((dimension, count))
    for term in range(count):
        before, after = 1.0, 1.0
        for axis in range(dimension):
            slopes[axis, term] = before * slope[axis, degrees[term, axis]]
            before *= single[axis, degrees[term, axis]]
        for axis in range(dimension - 1, -1, -1):
            slopes[axis, term] *= after
            after *= single[axis, degrees[term, axis]]
        values[term] = before
    return values, slopes


@kernel
def _all_terms(points: Array, degrees: Array, nodes: Array) -> Array:
    result = np.empty((len(points), len(degrees)))
    for row in range(len(points)):
        result[row] = terms(points[row], degrees, nodes)[0]
    return result
