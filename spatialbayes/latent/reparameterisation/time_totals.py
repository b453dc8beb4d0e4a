"""Innovations of the sum of a lasting field and one that changes, which is all that the data see.

Otherwise the two trade places along a curved ridge as their sds and the time correlation move. One
Givens rotation for each time turns their innovations into those of the sum, and a layer left over.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from spatialbayes.backend import ops
from spatialbayes.latent.regression import Regression
from spatialbayes.latent.terms.lattice_field import LatticeField
from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.gmrf.precision import Values

# Observations, beyond which the data tell the two fields apart and the rotation slows the sds.
_MOST = {"independent": 0, "ar1": 1000, "random_walk": np.inf}
_MOST_DOUBT = 0.25  # in the lasting field's log sd; above it, an AR(1) is rotated at any number


@kernel
def _rotate(
    rest: Array, layers: Array, cos: Array, sin: Array, order: Array
) -> tuple[Array, Array]:
    rest, layers, size = rest.copy(), layers.copy(), len(rest)
    for t in order:
        own, c, s = layers[t * size :], cos[t], sin[t]
        for i in range(size):
            own[i], rest[i] = c * own[i] + s * rest[i], c * rest[i] - s * own[i]
    return rest, layers


@kernel
def _rotate_transposed(
    by_rest: Array,
    by_layers: Array,
    rest: Array,
    layers: Array,
    cos: Array,
    sin: Array,
    order: Array,
) -> tuple[Array, Array, Array, Array]:
    """From the results, whose rotations it undoes."""
    by_rest, by_layers, rest, size = by_rest.copy(), by_layers.copy(), rest.copy(), len(rest)
    by_cos, by_sin = np.empty(len(cos)), np.empty(len(cos))
    for k in range(len(order) - 1, -1, -1):
        t, along, across = order[k], 0.0, 0.0
        own, by, c, s = layers[t * size :], by_layers[t * size :], cos[t], sin[t]
        for i in range(size):
            before, rest[i] = c * own[i] - s * rest[i], c * rest[i] + s * own[i]
            along += by[i] * before + by_rest[i] * rest[i]
            across += by[i] * rest[i] - by_rest[i] * before
            by[i], by_rest[i] = c * by[i] - s * by_rest[i], c * by_rest[i] + s * by[i]
        by_cos[t], by_sin[t] = along, across
    return by_rest, by_layers, by_cos, by_sin


_backward = ops.Kernel(_rotate_transposed, (1, 1, 1, 1))
_forward = ops.Kernel(_rotate, (1, 1), lambda x, out, by: _backward(*by, *out, *x[2:]), public=2)


@dataclass(frozen=True)
class Rotation:
    """The places of the two effects in their regression, and the cosine and sine of each time."""

    lasting: int
    changing: int
    times: int
    cos: Any
    sin: Any

    def __call__(self, parts: list[Any], inverse: bool = False) -> list[Any]:
        """Each effect's innovations are a vector, or in NumPy rows of them."""
        rest, layers = parts[self.lasting], parts[self.changing]
        order, sin = np.arange(self.times), self.sin
        order, sin = (order[::-1].copy(), -sin) if inverse else (order, sin)
        if isinstance(rest, np.ndarray):
            pairs = zip(*(np.array(own, ndmin=2, order="C") for own in (rest, layers)), strict=True)
            rests, turned = zip(
                *(_rotate(a, b, self.cos, sin, order) for a, b in pairs), strict=True
            )
            found = [np.reshape(rests, rest.shape), np.reshape(turned, layers.shape)]
        else:
            found = _forward(rest, layers, self.cos, sin, order)
        changed = {self.lasting: found[0], self.changing: found[1]}
        return [changed.get(k, own) for k, own in enumerate(parts)]


def rotated(turns: list[Rotation], parts: Sequence[Any], inverse: bool = False) -> list[Any]:
    found = list(parts)
    for turn in turns:
        found = turn(found, inverse)
    return found


def _confounded(regression: Regression, term: LatticeField, count: int) -> bool:
    course, information = term.time and term.time[1], regression.pilot.information
    if course and count < _MOST[course]:
        return True
    if course != "ar1" or information is None:
        return False
    names = regression.hyperparameter_names
    lasting = names.index(str(term.effects[0].sd))
    return bool(np.linalg.inv(information)[lasting, lasting] > _MOST_DOUBT**2)


def rotations(
    regression: Regression, values: Values, xp: Any = np, serial: bool = False
) -> list[Rotation]:
    """With a ``serial`` root they do not slow the sds, however many the observations."""
    count = 0 if serial else regression.ends[-1]
    found, names = [], [effect.name for effect in regression.effects]
    for term in regression.terms:
        if isinstance(term, LatticeField) and _confounded(regression, term, count):
            places = [names.index(effect.name) for effect in term.effects]
            lasting, changing = cast(list[Any], [regression.effects[k].field for k in places])
            a, b = changing.recursion(values, xp)
            # How far the lasting field enters each time's innovation, beside the changing one.
            weights = (1.0 - a) / b * (lasting.sd(values) / changing.sd(values))
            squares, earlier = weights**2, np.triu(np.ones([len(changing.steps)] * 2), 1)
            before = 1.0 + (squares @ earlier if xp is np else ops.combine(squares, earlier))
            total = xp.sqrt(before + squares)
            found.append(
                Rotation(
                    places[0],
                    places[1],
                    len(changing.steps),
                    xp.sqrt(before) / total,
                    weights / total,
                )
            )
    return found
