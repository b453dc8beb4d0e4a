"""Choosing an interaction's radius and saturation."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.criticism import composite
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError, DataWarning, FitWarning, warn
from spatialbayes.models.point_process.gibbs import interactions
from spatialbayes.models.point_process.gibbs.interactions import Interaction
from spatialbayes.models.point_process.single import PointProcess


def profile(
    data: xr.Dataset,
    formula: str,
    candidates: Sequence[Interaction | None],
    *,
    quadrature: int | str = "auto",
) -> pd.DataFrame:
    """Rank interactions by their maximum pseudolikelihood, best first.

    All are scored on the window that the longest reach leaves; on its own window, each larger
    radius would seem better merely for having fewer points. The index holds the candidates, and the
    columns are those of ``sb.compare(..., "composite")`` with ``r``, ``saturation``, ``points`` and
    the estimates.

    Parameters
    ----------
    candidates
        Interactions of any kinds, with None for a Poisson process.

    Examples
    --------
    >>> candidates = [sb.patterns.Geyer(r, s) for r in (50, 100, 200) for s in (1, 2, 4)]
    >>> best = sb.patterns.profile(data, "~ elevation", candidates).index[0]
    """
    if not isinstance(candidates, list | tuple) or not candidates:
        raise DataError(
            "candidates must be a list, such as [sb.patterns.Strauss(r) for r in radii]."
        )
    parsed, types = [interactions.parse(own) for own in candidates], Pattern.of(data).types
    border, scores, details = max(interactions.rule_of(own, types).reach for own in parsed), {}, []
    for k, own in enumerate(parsed):
        with warnings.catch_warnings(), threadpool_limits(1):
            if k:  # the first has given them
                warnings.simplefilter("ignore", DataWarning)
            options = {"formula": formula, "border": border, "quadrature": quadrature}
            model = PointProcess(
                data, None, interaction=interactions.as_data(own, types), **options
            )
            scores[k] = model.composite_score(border)
        splines = model.spline_coefficients
        estimates = {n: v for n, v in scores[k].estimates.items() if n not in splines}
        details.append(settings(own) | {"points": len(model.pseudo.rows)} | estimates)
        del model  # or two quadratures would be held at once
    ranked = composite.table(scores)
    result = ranked.join(pd.DataFrame(details).dropna(axis=1, how="all"))
    best, radii = parsed[ranked.index[0]], result.get("r")
    if radii is not None:
        alike = radii[[k for k in ranked.index if type(parsed[k]) is type(best)]]
        if alike.nunique() > 2 and alike.iloc[0] in (alike.min(), alike.max()):
            warn(f"{best} has the last radius tried on its side. Try more beyond it.", FitWarning)
    return result.set_axis(pd.Index([parsed[k] for k in ranked.index], object, name="candidate"))


def settings(interaction: Interaction | None) -> dict[str, Any]:
    found = {name: getattr(interaction, name, None) for name in ("r", "saturation")}
    number = int | float | np.number
    return {name: own if isinstance(own, number) else np.nan for name, own in found.items()}
