"""Choosing an interaction's radius and saturation, and setting fits side by side."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from spatialbayes.criticism import composite
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError, DataWarning, FitWarning, warn
from spatialbayes.fitting.fits import Fit
from spatialbayes.models.point_process.gibbs import interactions
from spatialbayes.models.point_process.gibbs.interactions import Interaction
from spatialbayes.models.point_process.model import PointProcess, specify


def point_process_of(fit: Fit) -> PointProcess:
    model = getattr(fit, "_specification", None)
    if not isinstance(model, PointProcess):
        raise DataError("Pass a fit of sb.models.point_process.")
    return model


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
            model = specify(data, formula, own, border=border, quadrature=quadrature, priors=None)
            scores[k] = model.composite_score(border)
        splines = model.spline_coefficients
        estimates = {n: v for n, v in scores[k].estimates.items() if n not in splines}
        details.append(_settings(own) | {"points": len(model.pseudo.rows)} | estimates)
        del model  # or two quadratures would be held at once
    ranked = composite.table(scores)
    result = ranked.join(pd.DataFrame(details).dropna(axis=1, how="all"))
    best, radii = parsed[ranked.index[0]], result.get("r")
    if radii is not None:
        alike = radii[[k for k in ranked.index if type(parsed[k]) is type(best)]]
        if alike.nunique() > 2 and alike.iloc[0] in (alike.min(), alike.max()):
            warn(f"{best} has the last radius tried on its side. Try more beyond it.", FitWarning)
    return result.set_axis(pd.Index([parsed[k] for k in ranked.index], object, name="candidate"))


def _settings(interaction: Interaction | None) -> dict[str, Any]:
    found = {name: getattr(interaction, name, None) for name in ("r", "saturation")}
    number = int | float | np.number
    return {name: own if isinstance(own, number) else np.nan for name, own in found.items()}


def table(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    """Several fits, such as one for each year: their points, interaction, and gamma.

    ``gamma`` is the posterior median, with a 95% interval; a multitype fit has a row for each pair.
    There is no AIC, since scores of different patterns cannot be compared.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise DataError("Pass fits by name, as in sb.patterns.table({2006: fit, 2007: other}).")
    rows, index = [], []
    for name, fit in fits.items():
        model, summary = point_process_of(fit), fit.summary()
        head = {"points": len(model.pattern.xy), "fitted": len(model.pseudo.rows)}
        kind = type(model.interaction).__name__ if model.interaction else "Poisson"
        for label in model.labels_of(model.strength) if model.strength else [""]:
            logs = summary.loc[label, ["median", "lower", "upper"]] if label else np.zeros(3)
            gamma = dict(zip(["gamma", "lower", "upper"], np.exp(logs), strict=True))
            own = {"interaction": kind + label.removeprefix("interaction")}
            rows.append(head | own | _settings(model.interaction) | gamma | {"ok": fit.check().ok})
            index.append(name)
    return pd.DataFrame(rows, index).dropna(axis=1, how="all")
