"""How a linear predictor changes with each covariate, the others held at typical values."""

import re
from collections.abc import Callable

import numpy as np

from spatialbayes.data import columns
from spatialbayes.errors import DataError
from spatialbayes.formula.designs import Design, Table
from spatialbayes.numerics import Array
from spatialbayes.outputs.surfaces import Curve

_MOST_LEVELS = 6  # a number with more distinct values is drawn as a curve


def partial_effects(
    design: Design,
    table: Table,
    coef: Array,
    label: str,
    factors: Callable[[Table], dict[int, Array]] | None = None,
) -> list[Curve]:
    """Typical is the median, or the commonest category. ``factors`` multiply some columns."""
    typical, curves = {}, []
    for name, values in table.items():
        levels, counts = np.unique(values, return_counts=True)
        middle = np.searchsorted(np.cumsum(counts), len(values) / 2)
        typical[name] = levels[np.argmax(counts) if values.dtype.kind == "O" else middle]
    low, high = design.matrix.min(axis=0), design.matrix.max(axis=0)
    mixed = [len(design.terms.variables[term]) > 1 for term in design.terms]
    for name, values in table.items():
        grid = np.unique(values)
        categorical = (
            values.dtype.kind == "O"
            or len(grid) <= _MOST_LEVELS
            or any(re.search(rf"C\({re.escape(name)}\s*[,)]", term) for term in design.terms)
        )
        if not categorical:
            grid = np.linspace(np.quantile(values, 0.005), np.quantile(values, 0.995), 100)
        at = {other: np.full(len(grid) + 1, typical[other], table[other].dtype) for other in table}
        at[name][1:] = grid
        try:
            matrix = design.on(at, len(grid) + 1, str).copy()
        except DataError:  # as in log(a - b), it cannot vary while the others stay put
            continue
        for column, factor in (factors(at) if factors else {}).items():
            matrix[:, column] *= factor
        if not categorical:  # held at its median, b would take I(a / b) far beyond its data
            beyond = np.abs(matrix[1:] - (low + high) / 2) > 0.6 * (high - low) + 1e-9
            if (seen := ~beyond[:, mixed].any(axis=1)).sum() > 1:
                grid, matrix = grid[seen], matrix[np.r_[True, seen]]
        origin = typical[name] if values.dtype.kind == "O" else f"{typical[name]:.4g}"
        x = columns.labels(grid) if categorical else grid
        change = coef @ (matrix[1:] - matrix[0]).T
        curves.append(Curve(f"{name}\n(against {origin})", f"change in\n{label}", x, change))
    return curves
