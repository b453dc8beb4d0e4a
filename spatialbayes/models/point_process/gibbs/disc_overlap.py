"""The share of a unit disc that other unit discs cover, exactly, by integrating along arcs."""

import numpy as np

from spatialbayes.numerics import Array, kernel

SCRATCH_ROWS = 10
_FEW = 4  # with more discs, it pays to drop those that others hide
_TURN = 2 * np.pi


@kernel
def _keep_natural_neighbours(work: Array, count: int) -> int:
    """Only discs whose bisectors bound the origin's Voronoi cell can be the nearest to cover."""
    now, size = 2, 4  # rows `now` to `now + 2` hold each corner and the disc of its next edge
    for k in range(4):
        work[2, k], work[3, k], work[4, k] = 1.0 - 2 * (0 < k < 3), 1.0 - 2 * (k > 1), -1.0
    for j in range(count):
        x, y, kept, new = work[0, j], work[1, j], 0, 7 - now
        half = 0.5 * (x * x + y * y)
        for k in range(size):
            ahead = k + 1 if k + 1 < size else 0
            here = work[now, k] * x + work[now + 1, k] * y - half
            there = work[now, ahead] * x + work[now + 1, ahead] * y - half
            if here <= 0:
                for row in range(3):
                    work[new + row, kept] = work[now + row, k]
                kept += 1
            if (here <= 0) != (there <= 0):
                share = here / (here - there)
                for row in range(2):
                    start = work[now + row, k]
                    work[new + row, kept] = start + share * (work[now + row, ahead] - start)
                work[new + 2, kept] = j if here <= 0 else work[now + 2, k]
                kept += 1
        now, size = new, kept
    kept = 0
    for j in range(count):
        for k in range(size):
            if work[now + 2, k] == j:
                work[0, kept], work[1, kept] = work[0, j], work[1, j]
                kept += 1
                break
    return kept


@kernel
def _uncovered_arcs(work: Array, count: int, own: int) -> float:
    """Twice the area that one circle's arcs inside the unit disc, and in no other, sweep out."""
    x, y, first, length = 0.0, 0.0, 0.0, _TURN
    if own >= 0:
        x, y = work[0, own], work[1, own]
        half = np.arccos(min(0.5 * np.sqrt(x * x + y * y), 1.0))
        first, length = np.arctan2(-y, -x) - half, 2 * half
    hidden, reached = 0, 0.0  # rows 8 and 9 hold the covered stretches, sorted by their starts
    for j in range(count):
        east, north = work[0, j] - x, work[1, j] - y
        squared = east * east + north * north
        if j == own or squared >= 4.0:
            continue
        if squared == 0.0:  # of two equal circles, the first counts
            if j < own:
                return 0.0
            continue
        half = np.arccos(0.5 * np.sqrt(squared))
        start = (np.arctan2(north, east) - half - first) % _TURN
        reached = max(reached, start + 2 * half - _TURN)
        k = hidden
        hidden += 1
        while k and work[8, k - 1] > start:
            work[8, k], work[9, k] = work[8, k - 1], work[9, k - 1]
            k -= 1
        work[8, k], work[9, k] = start, start + 2 * half
    work[8, hidden], work[9, hidden], total = length, length, 0.0
    for k in range(hidden + 1):
        until = min(work[8, k], length)
        if until > reached:
            total += until - reached
            if own >= 0:
                a, b = first + reached, first + until
                total += x * (np.sin(b) - np.sin(a)) - y * (np.cos(b) - np.cos(a))
        reached = max(reached, work[9, k])
    return total


@kernel
def covered(work: Array, count: int) -> float:
    """The first two rows of ``work`` hold the other centres. It needs six spare columns."""
    if count == 0:
        return 0.0
    for j in range(count):
        if work[0, j] == 0.0 and work[1, j] == 0.0:
            return 1.0
    count = _keep_natural_neighbours(work, count) if count > _FEW else count
    bare = _uncovered_arcs(work, count, -1)
    for j in range(count):
        bare -= _uncovered_arcs(work, count, j)
    return min(max(1.0 - bare / _TURN, 0.0), 1.0)
