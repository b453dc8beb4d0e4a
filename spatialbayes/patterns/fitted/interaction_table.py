"""The interactions of several fits or patterns, side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialbayes.errors import DataError
from spatialbayes.fitting.fits import Fit
from spatialbayes.models.point_process.base import OnePattern, PatternModel
from spatialbayes.models.point_process.gibbs import interactions, strengths
from spatialbayes.models.point_process.gibbs.interactions import AreaInteraction
from spatialbayes.models.point_process.several.base import SeveralPatterns
from spatialbayes.models.point_process.single import PointProcess
from spatialbayes.outputs.surfaces import Draws
from spatialbayes.patterns.fitted.profile_likelihood import settings


def point_process_of(fit: Fit) -> PatternModel:
    model = getattr(fit, "_specification", None)
    if not isinstance(model, PatternModel):
        raise DataError("Pass a fit of sb.models.point_process.")
    return model


def table(fits: Mapping[Any, Fit] | Fit) -> pd.DataFrame:
    """Several fits by name, or one fit of several patterns: their points, interaction, and gamma.

    ``gamma`` is the posterior median of exp(interaction), with a 95% interval. A multitype fit has
    a row for each pair, and a hybrid for each part. For area interaction that number is eta, which
    is repeated as ``eta``; the gamma of eta = gamma^(pi r^2) is ``gamma_per_area``.

    There is no AIC, since scores of different patterns cannot be compared.
    """
    alone = isinstance(fits, Fit) and isinstance(fits._specification, SeveralPatterns)
    named: Any = {None: fits} if alone else fits
    if not isinstance(named, Mapping) or not named:
        raise DataError("Pass fits by name, as in sb.patterns.table({2006: fit, 2007: other}).")
    rows, index = [], []
    for name, fit in named.items():
        model = point_process_of(fit)
        course = model.course(fit._draws) if isinstance(model, SeveralPatterns) else {}
        for k, label in enumerate(model.names if isinstance(model, SeveralPatterns) else [None]):
            trend = {n: np.median(v[:, k]) for n, v in course.items() if strengths.NAME not in n}
            for row in _rows(*model.member(label, fit._draws)):
                rows.append(row | trend | {"ok": fit.check().ok})
                index.append(label if alone else name if label is None else f"{name}: {label}")
    result = pd.DataFrame(rows, index).dropna(axis=1, how="all")
    return result[[*result.columns.drop("ok"), "ok"]]


def _rows(model: OnePattern, draws: Draws) -> Iterator[dict[str, Any]]:
    gibbs = isinstance(model, PointProcess)
    fitted = model.pseudo.rows if isinstance(model, PointProcess) else model.trend.points
    head = {"points": len(model.pattern.xy), "fitted": len(fitted)}
    if model.interaction is None:
        ones = dict.fromkeys(["gamma", "lower", "upper"], 1.0)
        yield head | {"interaction": "Poisson" if gibbs else "Cox"} | settings(None) | ones
    for k, (label, part) in enumerate(interactions.entries(model.interaction, model.pattern.types)):
        own = draws[strengths.NAME].reshape(len(draws["coef"]), -1)[:, k]
        logs = np.quantile(own, [0.5, 0.025, 0.975])
        row = head | {"interaction": type(model.interaction).__name__ + f"[{label}]" * bool(label)}
        row |= settings(part) | dict(zip(["gamma", "lower", "upper"], np.exp(logs), strict=True))
        if isinstance(part, AreaInteraction):
            names = ["gamma_per_area", "gamma_per_area_lower", "gamma_per_area_upper"]
            with np.errstate(over="ignore"):  # a disc may be a tiny part of the unit of area
                gammas = np.exp(logs / (np.pi * part.r**2))
            row |= {"eta": row["gamma"]} | dict(zip(names, gammas, strict=True))
        yield row
