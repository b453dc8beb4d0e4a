"""Fitting a model again without some responses, and scoring it on them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from spatialbayes.criticism import folds as folding
from spatialbayes.criticism.folds import Fold, Folds
from spatialbayes.errors import DataError, DataWarning, FitWarning, examples, warn
from spatialbayes.inference import sampling
from spatialbayes.inference.compilation import compile_models
from spatialbayes.numerics import Array
from spatialbayes.parts.scores import Scored, batches
from spatialbayes.parts.specification import SpatialModel, Specification

if TYPE_CHECKING:
    from spatialbayes.inference.fits import Fit

_AT_ONCE = 10  # models held in memory
_SCORES = ("elpd", "mean", "crps", "covered")


@dataclass(kw_only=True, repr=False)
class CrossValidation(arviz_stats.ELPDDataLOOKFold):
    """ArviZ's k-fold result, with scores in the response's units. ``coverage`` is of 95% intervals.

    ``pointwise`` has each observation's fold, value and scores; ``by_fold`` sums them up.
    """

    rmse: float
    crps: float
    coverage: float
    unit: str
    pointwise: pd.DataFrame
    by_fold: pd.DataFrame

    def _footer(self) -> str:
        return (
            f"{super()._footer()}\n\nRMSE {self.rmse:.4g}, CRPS {self.crps:.4g}; 95% intervals hold "
            f"{self.coverage:.1%}. Each observation is {self.unit}."
        )


def blocked_error(values: Array, fold: Array) -> float:
    """The standard error of a sum whose terms are alike within folds, but no less than if not."""
    sums = pd.Series(values - values.mean()).groupby(fold).sum()
    return float(
        np.sqrt(max((sums**2).sum() * len(sums) / (len(sums) - 1), len(values) * values.var()))
    )


def cross_validate(fit: "Fit", folds: Folds, buffer: float, progress: bool) -> CrossValidation:
    specification = fit._specification
    divided = folding.divide(specification, folds, buffer)
    key = tuple((fold.name, fold.held.tobytes(), fold.hidden.tobytes()) for fold in divided)
    if key not in fit._held_out:
        fit._held_out[key] = held_out(fit, divided, progress)
    scores, failed = fit._held_out[key]
    observed = np.concatenate([scored.y for scored in specification.scored])
    table = (
        scores.sort_index()
        .assign(observed=observed)
        .set_axis(pd.Index(specification.labels, name="observation"))
    )

    def summed(part: pd.DataFrame) -> dict[str, Any]:
        rmse = np.sqrt(np.mean((part["observed"] - part["mean"]) ** 2))
        return {
            "elpd": part["elpd"].sum(),
            "rmse": rmse,
            "crps": part["crps"].mean(),
            "coverage": part["covered"].mean(),
        }

    by_fold = pd.DataFrame(
        [
            {"fold": name, "n": len(part)} | summed(part)
            for name, part in table.groupby("fold", sort=False)
        ]
    )
    return CrossValidation(
        **{name: float(value) for name, value in summed(table).items()},
        se=blocked_error(table["elpd"].to_numpy(), table["fold"].to_numpy()),
        p=np.nan,
        n_samples=fit._record["draws"] * fit._record["chains"],
        n_data_points=len(table),
        n_folds=len(divided),
        scale="log",
        warning=failed,
        good_k=None,
        elpd_i=xr.DataArray(
            table["elpd"].to_numpy(), {"observation": specification.labels}, name="elpd_i"
        ),
        unit=specification.unit,
        pointwise=table,
        by_fold=by_fold.set_index("fold").sort_index(),
    )


def leave_out(fit: "Fit", units: Sequence[int], progress: bool) -> dict[int, float]:
    """The log predictive density of each of these observations, by a fit without it."""
    labels = fit._specification.labels
    folds = [Fold(str(labels[unit]), np.array([unit]), np.array([unit])) for unit in units]
    return dict(held_out(fit, folds, progress)[0]["elpd"]) if folds else {}


def held_out(fit: "Fit", folds: Sequence[Fold], progress: bool) -> tuple[pd.DataFrame, bool]:
    """Scores by observation, and whether any refit failed its checks."""
    whole, record = fit._specification, fit._record
    reduced, tables, failed = [_without(whole, fold) for fold in folds], [], []
    for start in range(0, len(folds), _AT_ONCE):
        models = [SpatialModel(part) for part in reduced[start : start + _AT_ONCE]]
        _require_unchanged(fit, models[0])
        for k, (model, compiled) in enumerate(
            zip(models, compile_models(models), strict=True), start
        ):
            if progress:
                print(f"Refit {k + 1} of {len(folds)}", flush=True)
            settings = sampling.settings_for(model, record["draws"], record["chains"])
            refit = sampling.sample(model, compiled, settings, record["seed"] + k + 1)
            if refit._record["interrupted"]:
                raise KeyboardInterrupt("Cross-validation was stopped. The fit itself is intact.")
            failed += [] if refit.check().ok else [folds[k].name]
            tables.append(_scores(whole, refit, folds[k].held).assign(fold=folds[k].name))
    if failed:
        warn(
            f"The refits without {examples(failed)} failed their checks, so their scores are in "
            "doubt. Fit with more draws, or hold out less.",
            FitWarning,
        )
    return pd.concat(tables), bool(failed)


def _require_unchanged(fit: "Fit", rebuilt: SpatialModel) -> None:
    known = {*rebuilt.named_vars, *fit._specification.hidden}
    added = set(fit.idata["posterior"].data_vars) - known
    if fit._model is not None:
        added |= {v.name for v in (*fit._model.potentials, *fit._model.observed_RVs)} - known
    if added:
        raise DataError(
            f"A refit would lack {examples(sorted(added))}, which you added to the model. Use fit.loo()."
        )


def _parts(whole: Specification, units: Array) -> list[tuple[Scored, Array, int]]:
    """By response: which of its rows are among the units, and the number of its first."""
    starts = np.cumsum([0, *(len(scored.rows) for scored in whole.scored)])
    return [
        (scored, np.isin(start + np.arange(len(scored.rows)), units), start)
        for scored, start in zip(whole.scored, starts, strict=False)
    ]


def _without(whole: Specification, fold: Fold) -> Specification:
    """The same model and priors, with some responses missing. The graph stays whole."""
    data = whole.data.copy()
    for scored, hidden, _ in _parts(whole, fold.hidden):
        every = scored.rows.over(whole.data, scored.rows.dims)
        values = every.column(scored.column)
        values[scored.rows.index[hidden]] = np.nan
        data[scored.column] = every.replaced(scored.column, values)
    advice = "Use more folds or a smaller buffer, or merge rare classes."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they were given for the whole data
            reduced = type(whole)(data, whole.priors, **whole.arguments)
    except DataError as error:
        raise DataError(
            f"Without {fold.name!r} the model cannot be fitted: {error} {advice}"
        ) from error
    ours, theirs = (
        {label for p in s.parameters for label in s.labels_of(p)} for s in (whole, reduced)
    )
    lost = [
        s.column
        for s, r in zip(whole.scored, reduced.scored, strict=True)
        if whole.ordinal and set(s.y) != set(r.y)
    ]
    if lost := sorted(ours ^ theirs) or lost:
        raise DataError(
            f"Without {fold.name!r} the data lack a class or step of {examples(lost)}. {advice}"
        )
    return reduced


def _scores(whole: Specification, refit: "Fit", units: Array) -> pd.DataFrame:
    specification, draws, rng = refit._specification, refit._draws, np.random.default_rng(0)
    count, tables = len(next(iter(draws.values()))), []
    for scored, held, start in _parts(whole, units):
        own = Scored(scored.target, scored.column, scored.rows.keep(held))
        blocks, y = (
            own.blocks(specification.surface(scored.target, specification.data, draws)),
            own.y,
        )
        for batch in batches(len(y), count):
            block = blocks(batch)
            drawn = np.sort([block.draw(i, rng) for i in range(len(batch))], axis=1)
            spread = drawn @ (2 * np.arange(count) + 1 - count) / count**2  # half the mean gap
            tail = int(0.025 * count)
            scores = (
                logsumexp(block.log_density(y[batch]), axis=0) - np.log(count),
                block.mean.mean(axis=0),
                np.abs(drawn - y[batch, None]).mean(axis=1) - spread,
                (drawn[:, tail] <= y[batch]) & (y[batch] <= drawn[:, -1 - tail]),
            )
            tables.append(
                pd.DataFrame(
                    dict(zip(_SCORES, scores, strict=True)), start + np.flatnonzero(held)[batch]
                )
            )
    return pd.concat(tables)
