"""Coordinates for a field in which its posterior is nearly a standard normal.

With ``T`` a fixed whitening map and ``z`` what the sampler moves, the field is

    T(r * (shift @ [1, coef - pilot coef, contrasts]) + sqrt(r) * z).

``r`` is each coordinate's conditional variance relative to the pilot's. It tends to sd^2 as
the field's sd shrinks and stays constant where the data dominate, so the parameterisation
passes from non-centred to centred coordinate by coordinate. ``contrasts`` are bounded measures
of how far the precision's weights are from the pilot's. ``shift`` makes the field follow its
conditional mean to first order.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatialbayes.numerics import Array, whitening
from spatialbayes.numerics.factor import Factor
from spatialbayes.numerics.gmrf import Gmrf
from spatialbayes.numerics.pilot import Pilot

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
    shift: Array  # (1 + coef + piece, coordinate)


def contrast(ratio: Any) -> Any:
    """``ratio - 1`` near one, and bounded at both ends."""
    return 2.0 * (ratio - 1.0) / (ratio + 1.0)


def choose(pilot: Pilot, field: Gmrf, block: slice, information: Array) -> Coordinates:
    """Coordinates for the field at ``pilot.latent[block]``, given the data's precision by node."""
    weights = np.array(field.weights(pilot.values), dtype=float)
    pieces = [weight * piece for weight, piece in zip(weights, field.pieces, strict=True)]
    prior = field.precision(weights)
    # The ridge keeps a component without data invertible.
    precision = prior + sp.diags_array(information + 1e-8 * prior.diagonal())
    strong = bool(np.mean(prior.diagonal() / precision.diagonal()) < STRONG_DATA_BELOW)
    if strong:
        order, lower, pivots = (
            np.arange(field.size),
            sp.csc_array(prior.shape),
            precision.diagonal(),
        )
        shares = np.array([piece.diagonal() / pivots for piece in pieces])
    else:
        factor, step = Factor(precision), 1e-5
        order, lower, pivots = factor.order, factor.lower, factor.pivots
        nudged = np.array([Factor(precision + step * piece, order).pivots for piece in pieces])
        shares = np.maximum(nudged / pivots - 1.0, 0.0) / step
    arrays, log_volume = whitening.build(order, lower, pivots, field.constraints)
    shares = shares[:, arrays.free]
    shares /= np.maximum(shares.sum(axis=0), 1.0)

    def whiten(latent: Array) -> Array:
        return whitening.whiten(np.ascontiguousarray(latent[block]), *arrays)

    centre = whiten(pilot.latent)
    shift = [centre, *map(whiten, pilot.response.T)]
    for piece, share in zip(pieces, shares, strict=True):
        force = np.zeros(len(pilot.latent))
        force[block] = piece @ pilot.latent[block]
        shift.append(share * centre - whiten(pilot.covariance(force)))
    return Coordinates(strong, arrays, log_volume, weights, shares, np.array(shift))
