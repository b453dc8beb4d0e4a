"""Slopes as users report them: rate ratios, odds ratios and differences."""

import numpy as np
import pandas as pd

from spatialbayes.formula import smooth_terms
from spatialbayes.models.base import Specification
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.parameters.coefficients import Coefficients

COLUMNS = ["measure", "median", "lower", "upper", "probability_of_increase"]
_LARGEST_LOG = 700.0  # of a ratio that a float can hold


def slopes(own: Coefficients) -> list[int]:
    """Their positions. Intercepts, levels that stand for them and parts of curves are left out."""
    return [
        position
        for position, term in enumerate(own.labels)
        if term != "Intercept"
        and not is_curve(term)
        and (own.intercept or not term.endswith("]") or "[T." in term or ":" in term)
    ]


def is_curve(term: str) -> bool:
    return smooth_terms.is_smooth(term) or term.startswith(("bs(", "cr(", "poly("))


def table(specification: Specification, draws: Draws) -> pd.DataFrame:
    rows = {}
    for own in specification.parameters:
        if not isinstance(own, Coefficients) or own.name not in specification.measures:
            continue
        measure, labels = specification.measures[own.name], specification.labels_of(own)
        for position in slopes(own):
            slope = draws[own.name][:, position]
            ends = np.quantile(slope, [0.5, 0.025, 0.975])
            per = ""
            if not measure.startswith("difference"):
                if (largest := np.abs(ends).max()) > _LARGEST_LOG:  # a covariate in tiny units
                    step = 10.0 ** -np.round(np.log10(largest))
                    ends, per = step * ends, f" per {step:g}"
                ends = np.exp(ends)
            rows[labels[position]] = [measure + per, *ends, np.mean(slope > 0)]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), COLUMNS)
