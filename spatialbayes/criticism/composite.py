"""Ranking point processes by a penalised pseudolikelihood, all on one eroded window."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialbayes.errors import DataError
from spatialbayes.outputs.predictive_densities import Composite


def table(scores: Mapping[Any, Composite]) -> pd.DataFrame:
    """Best first. The standard error of a difference takes the tiles as independent."""
    (first, base), *others = scores.items()
    for name, other in others:
        alike = base.basis.shape == other.basis.shape
        if not (alike and np.allclose(base.basis, other.basis, 1e-9, 0)):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different points, types or windows, or one "
                "has gaps in a covariate. Cut any gaps out of the window, and fit both to it."
            )
    total = {name: score.terms.sum() - score.penalty for name, score in scores.items()}
    order = sorted(total, key=lambda name: -total[name])
    best, rows = scores[order[0]], []
    used = np.any([score.terms != 0 for score in scores.values()], axis=0)
    for rank, name in enumerate(order):
        own = scores[name]
        rows.append(
            {
                "rank": rank,
                "composite_score": total[name],
                "score_diff": total[name] - total[order[0]],
                "dse": np.sqrt(used.sum() * np.var((own.terms - best.terms)[used])),
                "log_pseudolikelihood": own.terms.sum(),
                "penalty": own.penalty,
            }
        )
    return pd.DataFrame(rows, pd.Index(order, tupleize_cols=False))
