"""Coordinates for a field in which its posterior is nearly a standard normal.

With ``T`` a fixed whitening map and ``z`` what the sampler moves, the field is

    T(r * (shift @ [1, coef - pilot coef, contrasts] + push) + sqrt(r) * z).

``r`` is each coordinate's conditional variance relative to the pilot's. It tends to sd^2 as
the field's sd shrinks and stays constant where the data dominate, so the parameterisation
passes from non-centred to centred coordinate by coordinate. ``contrasts`` are bounded measures
of how far the precision's weights are from the pilot's. ``shift`` makes the field follow its
conditional mean to first order, and ``push`` follows what is not linear in the coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.elementary import log_product
from spatialbayes.numerics.gmrf import whitening
from spatialbayes.numerics.gmrf.factorisation import Factor
from spatialbayes.numerics.gmrf.precision import Gmrf
from spatialbayes.numerics.products import combine, times

# Below this share of prior in the posterior precision, neighbours are nearly independent given
# the data, and the sparse solves of whitening cost more than they save.
STRONG_DATA_BELOW = 0.15


@dataclass(frozen=True)
class Coordinates:
    strong: bool  # whether the sampler moves each node's own linear predictor
    map: whitening.Whitening
    log_volume: float
    weights: Array  # of the precision's pieces at the pilot
    shares: Array  # (piece, coordinate): each piece's share of a coordinate's precision
    shift: Array  # (1 + loading + piece, coordinate)

    def without_push(self, forces: Array) -> "Coordinates":
        """Take out of ``shift`` the part that ``push`` will supply, given as forces by node."""
        shift = self.shift.copy()
        for row, force in enumerate(np.ascontiguousarray(forces.T)):
            shift[row] += whitening.colour_transposed(force, *self.map)
        return replace(self, shift=shift)

    def whiten(self, field: Array) -> Array:
        return whitening.whiten(np.ascontiguousarray(field), *self.map)

    def shift_residual(self, mean: Array, loadings: Array, ratios: Array) -> Array:
        """What must be added to ``shift @ ...`` for the field to have this mean there."""
        found = np.r_[loadings, contrast(ratios)] @ self.shift
        return np.asarray(self.whiten(mean) * (1.0 + (ratios - 1.0) @ self.shares) - found)

    def extended(self, rows: Sequence[Array]) -> "Coordinates":
        """With rows for further loadings, which come after the present ones."""
        return replace(self, shift=np.insert(self.shift, -len(self.weights), rows, axis=0))


def contrast(ratio: Any) -> Any:
    """``ratio - 1`` near one, and bounded at both ends."""
    return 2.0 * (ratio - 1.0) / (ratio + 1.0)


def choose(field: Gmrf, weights: Array, information: Array, mean: Array) -> Coordinates:
    """Coordinates for a field, given the pilot's weights and the data's precision by node.

    The columns of ``mean`` are the field's mean at the pilot, then its slope in each coefficient.
    """
    pieces = [weight * piece for weight, piece in zip(weights, field.pieces, strict=True)]
    prior = field.precision(weights)
    # The ridge keeps a component without data invertible.
    precision = prior + sp.diags_array(information + 1e-8 * prior.diagonal())
    strong = bool(np.mean(prior.diagonal() / precision.diagonal()) < STRONG_DATA_BELOW)
    if strong:
        order = np.arange(field.size)
        lower = sp.csc_array(prior.shape)
        pivots = precision.diagonal()
        shares = np.array([piece.diagonal() / pivots for piece in pieces])
    else:
        factor, step = Factor(precision), 1e-5
        order, lower, pivots = factor.order, factor.lower, factor.pivots
        nudged = np.array([Factor(precision + step * piece, order).pivots for piece in pieces])
        shares = np.maximum(nudged / pivots - 1.0, 0.0) / step
    arrays, log_volume = whitening.build(order, lower, pivots, field.constraints)
    shares = shares[:, arrays.free]
    shares /= np.maximum(shares.sum(axis=0), 1.0)

    bare = Coordinates(strong, arrays, log_volume, weights, shares, np.zeros(0))
    whiten = bare.whiten
    shift, bordered = [*map(whiten, mean.T)], field.solver.factor(precision)
    for piece, share in zip(pieces, shares, strict=True):
        shift.append(share * shift[0] - whiten(field.solver.solve(bordered, piece @ mean[:, 0])))
    return replace(bare, shift=np.array(shift))


def near_data(field: Gmrf, weights: Array, information: Array, limit: Array) -> Coordinates | None:
    """Coordinates that stay right as Gaussian noise vanishes; None if that is not in prospect.

    The field then tends to ``limit``, laid out like ``mean`` in `choose`, within an sd that also
    vanishes. A first-order mean would miss it by ever more sds. Here ``shift`` gives it exactly,
    and whatever is added must fade with the noise.
    """
    pairs = zip(weights, field.pieces, strict=True)
    diagonals = np.array([weight * piece.diagonal() for weight, piece in pairs])
    shares = np.mean(diagonals / (diagonals.sum(axis=0) + information), axis=1)
    if information.min() == 0 or shares.sum() > 0.5:
        return None
    rest, order = 1.0 - shares.sum(), np.arange(field.size)
    blank = sp.csc_array((field.size, field.size))
    arrays, log_volume = whitening.build(order, blank, information / rest, field.constraints)
    rows = [rest * whitening.whiten(np.ascontiguousarray(column), *arrays) for column in limit.T]
    shift = np.vstack([rows, np.zeros((len(weights), field.rank))])
    shares = np.outer(shares, np.ones(field.rank))
    return Coordinates(True, arrays, log_volume, weights, shares, shift)


@kernel
def shift_scale(
    z: Array, ratios: Array, loadings: Array, push: Array, shares: Array, shift: Array
) -> tuple[Array, Array, Array, Array]:
    """The argument of T, the log Jacobian in ``z``, and the mean and ``sqrt(r)`` used."""
    size = z.shape[0]
    mean = combine(loadings, shift)
    for i in range(push.shape[0]):
        mean[i] += push[i]
    root = np.ones(size)
    for piece in range(ratios.shape[0]):
        excess = ratios[piece] - 1.0
        for i in range(size):
            root[i] += excess * shares[piece, i]
    u = np.empty(size)
    for i in range(size):
        root[i] = 1.0 / np.sqrt(root[i])
        u[i] = root[i] * (root[i] * mean[i] + z[i])
    return u, np.array([log_product(root)]), mean, root


@kernel
def shift_scale_transposed(
    by_u: Array, by_jacobian: Array, z: Array, mean: Array, root: Array, shares: Array, shift: Array
) -> tuple[Array, Array, Array, Array]:
    """Gradients in the first four arguments of ``shift_scale``."""
    size, scale = z.shape[0], by_jacobian[0]
    by_z, by_mean, by_precision = np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        r = root[i] * root[i]
        by_z[i], by_mean[i] = by_u[i] * root[i], by_u[i] * r
        by_precision[i] = -r * (by_mean[i] * mean[i] + 0.5 * (by_z[i] * z[i] + scale))
    return by_z, times(by_precision, shares), times(by_mean, shift), by_mean
