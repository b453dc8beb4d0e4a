"""Small bare patches in a forest, and the area in which they can be found. Masks are north up."""

import numpy as np
from scipy import ndimage

from spatialbayes.numerics import Array, kernel


def _label(members: Array, diagonal: bool) -> tuple[Array, Array]:
    """Labels from 1, and the size of each. np.bincount would copy the labels at twice the size."""
    labels, count = ndimage.label(members, ndimage.generate_binary_structure(2, 1 + diagonal))
    return labels, _sizes(labels, count)


@kernel
def _sizes(labels: Array, count: int) -> Array:
    sizes = np.zeros(count + 1, np.int64)
    for label in labels.ravel():
        sizes[label] += 1
    return sizes


def fill_holes(forest: Array, known: Array, largest: int, diagonal: bool) -> Array:
    """The forest with its small holes. One that reaches unknown ground may be of any size."""
    labels, sizes = _label(~(forest & known), diagonal)
    small = sizes <= largest
    for side in (labels[0], labels[-1], labels[:, 0], labels[:, -1], labels[~known]):
        small[side] = False
    small[0] = True
    return np.asarray(small[labels])


def split(bare: Array, least: int, most: int, diagonal: bool) -> tuple[Array, Array, Array]:
    """Flat index and patch number of each pixel of a patch of the right size; and larger ones."""
    labels, sizes = _label(bare, diagonal)
    fitting, large = (sizes >= least) & (sizes <= most), sizes > most
    fitting[0] = large[0] = False
    pixels = np.flatnonzero(fitting[labels])
    return pixels, np.unique(labels.ravel()[pixels], return_inverse=True)[1], large[labels]


@kernel
def interior(mask: Array, distance: float, heights: Array, widths: Array) -> Array:
    """Members whose centres are at least ``distance`` from other cells and from the border.

    ``heights`` and ``widths`` are those of the cells of each row.
    """
    rows, columns = mask.shape
    kept = mask.copy()

    def member(row: int, column: int) -> bool:
        return 0 <= row < rows and 0 <= column < columns and mask[row, column]

    for row in range(-1, rows + 1):
        own = min(max(row, 0), rows - 1)
        reach = int(min(distance / heights[own] + 1, rows))
        for column in range(-1, columns + 1):
            if member(row, column) or not (
                member(row - 1, column)
                or member(row + 1, column)
                or member(row, column - 1)
                or member(row, column + 1)
            ):
                continue
            for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
                gap = max(abs(other - row) - 0.5, 0.0) * heights[own]
                if gap < distance:
                    across = np.sqrt(distance**2 - gap**2) / widths[other]
                    half = int(min(np.ceil(across + 0.5) - 1, columns))
                    kept[other, max(column - half, 0) : column + half + 1] = False
    return kept
