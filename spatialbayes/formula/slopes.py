"""The covariates whose slopes vary by group or by place."""

import numpy as np

from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError
from spatialbayes.formula.designs import Design
from spatialbayes.formula.syntax import Formula
from spatialbayes.numerics import Array


class Slopes:
    """The columns that a formula makes, with their means and sds at the fitted rows."""

    def __init__(self, formula: Formula, rows: Rows) -> None:
        self._design = Design(formula, rows.table(formula.covariates), len(rows), rows.names)
        self.terms, matrix = self._design.terms, self._design.matrix
        self.means, self.sds = matrix.mean(axis=0), matrix.std(axis=0)
        for term, sd, mean in zip(self.terms, self.sds, self.means, strict=True):
            if term != "Intercept" and sd <= 1e-12 * np.abs(mean):
                raise DataError(f"{term!r} never varies, so its slope cannot. Drop that term.")

    def at(self, rows: Rows) -> Array:
        return self._design.on(rows.table(self._design.formula.covariates), len(rows), rows.names)
