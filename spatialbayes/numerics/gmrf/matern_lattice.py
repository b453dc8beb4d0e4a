"""A Matérn field on a lattice that wraps round, whose covariance Hartley's basis diagonalises.

Its nodes are the coefficients of quadratic B-splines, whose sum has the Matérn spectrum up to the
lattice's highest frequency, and a variance of 1 on average. Bilinear interpolation would let that
variance swing between nodes, which inflates the mean of the field's exponential.
"""

from functools import cached_property
from typing import Any

import numpy as np

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gmrf.spectral import Spectral

SMOOTHNESS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
_AT_ONCE = 16_000  # values, whose scratch arrays stay in the processor's cache


@kernel
def _fold(first: Array, second: Array, weight: float, parts: Array, row: int) -> None:
    """From a row and its mirror image, the parts that are even or odd down and across."""
    size, (even_even, even_odd) = len(first), (parts[0, row], parts[1, row])
    odd_even, odd_odd = parts[2, row], parts[3, row]
    for b in range(len(even_even)):
        back = size - b if b else 0
        own = 0.5 * weight if back == b else weight
        plus, minus = first[b] + second[b], first[b] - second[b]
        back_plus, back_minus = first[back] + second[back], first[back] - second[back]
        even_even[b], even_odd[b] = own * (plus + back_plus), plus - back_plus
        odd_even[b], odd_odd[b] = own * (minus + back_minus), minus - back_minus
    even_odd *= weight


@kernel
def _transform(given: Array, found: Array, down: Array, across: Array) -> None:
    (layers, rows, columns), high, wide = given.shape, down.shape[1], across.shape[1]
    parts, half = np.empty((4, high * layers, wide)), np.empty((high * layers, wide))
    for layer, a in np.ndindex(layers, high):
        back = rows - a if a else 0
        weight = 0.5 if back == a else 1.0
        _fold(given[layer, a], given[layer, back], weight, parts, a * layers + layer)
    for k in range(4):
        np.dot(parts[k], across[k % 2 * wide :][:wide], half)
        np.dot(down[k // 2 * high :][:high], half.reshape(high, -1), parts[k].reshape(high, -1))
    for layer, a in np.ndindex(layers, high):
        row, first, second = a * layers + layer, found[layer, a], found[layer, rows - a if a else 0]
        for b in range(wide):
            back = columns - b if b else 0
            cc, cs, sc, ss = parts[0, row, b], parts[1, row, b], parts[2, row, b], parts[3, row, b]
            second[back], second[b] = cc - ss - sc - cs, cc + ss - sc + cs
            first[back], first[b] = cc + ss + sc - cs, cc - ss + sc + cs


@kernel
def hartley(x: Array, shape: Array, down: Array, across: Array) -> Array:
    """Of each layer in ``x``. The transform is its own inverse and its own transpose.

    ``down`` and ``across`` hold cosines above sines. Each meets only the even or the odd part of a
    layer, which halves the arithmetic.
    """
    rows, columns = shape[0], shape[1]
    given, found = x.reshape(-1, rows, columns), np.empty(len(x)).reshape(-1, rows, columns)
    most = max(_AT_ONCE // (rows * columns), 1)
    for start in range(0, len(given), most):
        _transform(given[start : start + most], found[start : start + most], down, across)
    return found.ravel()


class MaternLattice(Spectral):
    """Node (a, b) lies at ``corner + spacing * (b, a)``. ``names`` are those of the sd, the
    lengthscale and any vector of anisotropy."""

    def __init__(
        self, corner: Array, spacing: float, shape: tuple[int, int], kind: str, names: list[str]
    ) -> None:
        self.corner, self.spacing, self.shape, self.names = corner, spacing, shape, names
        self.size = self.rank = shape[0] * shape[1]
        self.smoothness = SMOOTHNESS[kind]
        y, x = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
        x, y = x.ravel(), y.ravel()
        signed = ~(np.isclose(x, -np.pi) | np.isclose(y, -np.pi))  # the highest has no direction
        self.symbols = np.array([x**2, 2 * x * y * signed, y**2])
        kept = [(33 + 26 * np.cos(own) + np.cos(2 * own)) / 60 for own in (x, y)]  # by the splines
        self.boost = np.sqrt(self.size / (kept[0] * kept[1]))

    @cached_property
    def bases(self) -> list[Array]:
        """The arguments of `hartley`."""
        angles = [2 * np.pi * np.outer(*[np.arange(n // 2 + 1)] * 2) / n for n in self.shape]
        pairs = zip(angles, self.shape, strict=True)
        return [np.array(self.shape), *(np.r_[np.cos(a), np.sin(a)] / np.sqrt(n) for a, n in pairs)]

    def to_modes(self, x: Array) -> Array:
        return hartley(np.ascontiguousarray(x, float).ravel(), *self.bases).reshape(x.shape)

    from_modes = to_modes

    def ellipse(self, values: Values, xp: Any = np) -> list[Any]:
        """Entries xx, xy and yy of the matrix that stretches a circle to the range's ellipse."""
        if len(self.names) < 3:
            return [1.0, 0.0, 1.0]
        a, b = (values[self.names[2]][..., k] for k in (0, 1))
        radius = xp.sqrt(a**2 + b**2 + 1e-12)
        even, odd = xp.cosh(radius), xp.sinh(radius) / radius
        return [even - odd * a, odd * b, even + odd * a]

    def amplitudes(self, values: Values, xp: Any = np) -> Any:
        """Each mode's sd, along a last axis."""
        scale = (values[self.names[1]] / self.spacing) ** 2 / (2 * self.smoothness)
        pairs = zip(self.ellipse(values, xp), self.symbols, strict=True)
        inverse = 1.0 / (1.0 + sum(xp.expand_dims(scale * h, -1) * symbol for h, symbol in pairs))
        # The power is 3, 5 or 7 quarters, which roots give faster than a general one does.
        roots = xp.sqrt(xp.sqrt(inverse))
        found = {0.5: inverse / roots, 1.5: inverse * roots, 2.5: inverse**2 / roots}[
            self.smoothness
        ]
        return found * self.boost / xp.sqrt((found**2).sum(axis=-1, keepdims=True))

    def stencil(self, points: Array) -> tuple[Array, Array]:
        """For (2, points): the nine nodes round each, and their weights."""
        cell, part = np.divmod((points - self.corner[:, None]) / self.spacing + 0.5, 1.0)
        u, v = np.stack([(1 - part) ** 2 / 2, 0.5 + part * (1 - part), part**2 / 2], axis=-1)
        (up, right), (x, y) = np.divmod(np.arange(9), 3), cell[..., None].astype(int) - 1
        node = (y + up) % self.shape[0] * self.shape[1] + (x + right) % self.shape[1]
        return node, u[:, right] * v[:, up]

    def covariances(self, values: Values, first: Array, second: Array) -> Array:
        """At an sd of 1, between pairs of points."""
        by_lag = self.to_modes(self.amplitudes(values) ** 2).reshape(self.shape) / self.size**0.5
        (a, of_a), (b, of_b) = self.stencil(first), self.stencil(second)
        ends = zip(np.unravel_index(a, self.shape), np.unravel_index(b, self.shape), strict=True)
        lags = tuple(own[:, :, None] - other[:, None] for own, other in ends)
        return np.asarray(np.einsum("pa,pb,pab->p", of_a, of_b, by_lag[lags]))
