"""Patches and edges of one class on a north-up lattice, where -1 is nodata."""

import numpy as np
from scipy import ndimage

from spatialbayes.numerics import Array


def count(members: Array, diagonal: bool) -> int:
    return int(ndimage.label(members, ndimage.generate_binary_structure(2, 1 + diagonal))[1])


def edge_length(members: Array, valid: Array, height: Array, width: Array) -> float:
    """Of the sides between members and other valid cells. Nodata and the border make no edge."""
    total = 0.0
    for inside, known, side in ((members, valid, width), (members.T, valid.T, height.T)):
        edge = (inside[1:] != inside[:-1]) & known[1:] & known[:-1]
        total += float(np.sum(side[1:][edge]) + np.sum(side[:-1][edge])) / 2
    return total
