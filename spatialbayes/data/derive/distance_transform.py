"""The distance transform of a longitude and latitude lattice."""

import numpy as np

from spatialbayes.numerics import Array, kernel


@kernel
def turns(marked: Array, step: float) -> Array:
    """Radians of longitude to the nearest marked cell of the same row, the short way round."""
    rows, columns = marked.shape
    result = np.full((rows, columns), np.inf)
    for row in range(rows):
        found = np.flatnonzero(marked[row])
        if not found.size:
            continue
        ahead = 0
        for column in range(columns):
            if ahead < found.size - 1 and found[ahead] < column:
                ahead += 1
            for other in (found[ahead], found[max(ahead - 1, 0)], found[0], found[-1]):
                angle = abs(other - column) * step
                result[row, column] = min(result[row, column], angle, abs(2 * np.pi - angle))
    return result


@kernel
def chords(turn: Array, radius: Array, height: Array) -> tuple[Array, Array]:
    """Each cell's shortest chord to a marked cell, and the row in which it ends.

    Rows are in order of latitude, ``radius`` from the axis and ``height`` above the equator. The
    plane midway between two candidates cuts a meridian once, so the best row never goes back as
    one moves along a column, and bisection finds them all in O(rows log rows).
    """
    rows, columns = turn.shape
    occupied = np.flatnonzero(np.isfinite(turn[:, 0]))
    length, end = np.empty((columns, rows)), np.empty((columns, rows), np.int32)
    for column in range(columns):
        across = 4 * radius[occupied] * np.sin(turn[occupied, column] / 2) ** 2
        pending = [(0, rows - 1, 0, occupied.size - 1)]
        while pending:
            low, high, first, last = pending.pop()
            row, least, best = (low + high) // 2, np.inf, first
            for candidate in range(first, last + 1):
                other = occupied[candidate]
                square = (radius[row] - radius[other]) ** 2 + (height[row] - height[other]) ** 2
                square += radius[row] * across[candidate]
                if square < least:
                    least, best = square, candidate
            length[column, row], end[column, row] = np.sqrt(least), occupied[best]
            if low < row:
                pending.append((low, row - 1, first, best))
            if row < high:
                pending.append((row + 1, high, best, last))
    return length.T, end.T
