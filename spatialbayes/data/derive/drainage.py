"""Where water goes on a grid of heights. NaN and the edge of the grid are outlets."""

import heapq

import numpy as np

from spatialbayes.numerics import Array, kernel

# Edge neighbours come first, so that they win ties.
_STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, -1), (-1, 1))


@kernel(inline="always")
def _at(heights: Array, row: int, column: int) -> float:
    inside = 0 <= row < heights.shape[0] and 0 <= column < heights.shape[1]
    return heights[row, column] if inside else np.nan


@kernel
def fill(heights: Array) -> tuple[Array, Array]:
    """Heights with depressions filled, and the flat indices of the cells from the lowest up.

    A flood rises from the outlets. Each cell ends at least one floating-point step above the cell
    from which it was reached, so flats drain too.
    """
    rows, columns = heights.shape
    filled, reached = heights.copy(), np.isnan(heights)
    order = np.empty(reached.size - reached.sum(), np.int64)
    shore = [(0.0, 0) for _ in range(0)]
    for row in range(rows):
        for column in range(columns):
            for down, right in _STEPS:
                if not reached[row, column] and np.isnan(_at(heights, row + down, column + right)):
                    reached[row, column] = True
                    heapq.heappush(shore, (heights[row, column], row * columns + column))
    for rank in range(order.size):
        level, cell = heapq.heappop(shore)
        order[rank] = cell
        above = np.nextafter(level, np.inf)
        for down, right in _STEPS:
            row, column = cell // columns + down, cell % columns + right
            if 0 <= row < rows and 0 <= column < columns and not reached[row, column]:
                reached[row, column] = True
                filled[row, column] = max(heights[row, column], above)
                heapq.heappush(shore, (filled[row, column], row * columns + column))
    return filled, order


@kernel
def receivers(filled: Array, height: Array, width: Array) -> tuple[Array, Array]:
    """The flat index of each cell's steepest way down (D8), or -1, and the length of that step.

    A missing neighbour is extrapolated from the opposite one, so water leaves where the ground
    falls towards an outlet instead of being led along it.
    """
    rows, columns = filled.shape
    receiver, length = np.full((rows, columns), -1), np.sqrt(height * width)
    for row in range(rows):
        for column in range(columns):
            here, steepest = filled[row, column], -1.0
            for down, right in _STEPS:
                drop = here - _at(filled, row + down, column + right)
                leaves = np.isnan(drop)
                if leaves:
                    drop = _at(filled, row - down, column - right) - here
                if drop > 0:
                    run = np.hypot(down * height[row, column], right * width[row, column])
                    if drop / run > steepest:
                        steepest, length[row, column] = drop / run, run
                        target = (row + down) * columns + column + right
                        receiver[row, column] = -1 if leaves else target
    return receiver, length


@kernel
def accumulate(area: Array, receiver: Array, order: Array) -> Array:
    """The area that drains through each cell, its own included."""
    total, targets = area.flatten(), receiver.ravel()
    for cell in order[::-1]:
        if targets[cell] >= 0:
            total[targets[cell]] += total[cell]
    return total.reshape(area.shape)
