"""Slopes as users report them: rate ratios, odds ratios and differences."""

import numpy as np
import pandas as pd

from spatialbayes.formula import smooth_terms
from spatialbayes.models.base import Specification
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.coefficients import Coefficients

COLUMNS = ["measure", "median", "lower", "upper", "probability_of_increase"]


def table(specification: Specification, draws: Draws) -> pd.DataFrame:
    """Intercepts, levels that stand for them, and the parts of curves are no effects."""
    rows = {}
    for own in specification.parameters:
        if not isinstance(own, Coefficients) or own.name not in specification.measures:
            continue
        measure, labels = specification.measures[own.name], specification.labels_of(own)
        for term, label, slope in zip(own.labels, labels, draws[own.name].T, strict=True):
            curve = smooth_terms.is_smooth(term) or term.startswith(("bs(", "cr(", "poly("))
            level = (
                not own.intercept and term.endswith("]") and "[T." not in term and ":" not in term
            )
            if term != "Intercept" and not curve and not level:
                ends = np.quantile(slope, [0.5, 0.025, 0.975])
                ends = ends if measure.startswith("difference") else np.exp(ends)
                rows[label] = [measure, *ends, np.mean(slope > 0)]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), COLUMNS)
