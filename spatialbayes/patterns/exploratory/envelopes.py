"""A summary function against those of simulated patterns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.errors import DataError, choose, warn, whole_number
from spatialbayes.fitting.fits import Fit
from spatialbayes.models.point_process.base import PatternModel
from spatialbayes.numerics import Array
from spatialbayes.patterns.exploratory.summary_functions import Statistic


def envelope(
    source: xr.Dataset | Fit,
    statistic: str,
    simulations: int = 99,
    *,
    seed: int | None = None,
    rank: int = 1,
    test: str = "rank",
    r: Sequence[float] | Array | None = None,
    correction: str | None = None,
    intensity: Any = None,
    between: tuple[Any, Any] | None = None,
    lowest: float | None = None,
    spacing: float | None = None,
    pattern: Any = None,
) -> xr.Dataset:
    """A `summary` with the ``mean``, ``lower`` and ``upper`` of simulations, and a ``p_value``.

    The band holds at each distance alone, so a curve leaves it somewhere more often than its
    level suggests. The p-value is for the whole curve. It is conservative if the intensity or the
    model was fitted to the same points.

    Parameters
    ----------
    source
        A pattern is compared with uniform patterns that have as many points of each type, or with
        Poisson patterns of the ``intensity`` if one is given. A fit of ``point_process`` is
        compared with its posterior predictive patterns, which for a Cox process have new fields.
    rank
        The band runs from the ``rank``-th lowest simulation to the ``rank``-th highest.
    test
        ``"rank"`` orders the curves by extreme rank length, and ``"deviation"`` by their largest
        distance from the mean, in standard deviations. Both use the r where all are defined.
    r, correction, intensity, between, lowest, spacing
        As for `summary`.
    pattern
        The label of one, in a fit of several patterns.
    """
    count, rank = whole_number("simulations", simulations, 2), whole_number("rank", rank)
    if 2 * rank > count:
        raise DataError(f"rank={rank} needs at least {2 * rank} simulations. Lower it.")
    tester = _TESTS[choose("test", test, _TESTS)]
    fit: Any = source if hasattr(source, "_specification") else None
    if fit is not None and not isinstance(fit._specification, PatternModel):
        raise DataError("Envelopes need a point pattern, or a fit of sb.models.point_process.")
    if fit is not None:
        model, draws = fit._specification.member(pattern, fit._draws)
    elif pattern is not None:
        raise DataError("pattern= picks from a fit of several patterns. Leave it out.")
    pattern, rng = Pattern.of(source if fit is None else model.data), np.random.default_rng(seed)
    function = Statistic(pattern, statistic, r, correction, intensity, between, lowest, spacing)
    trend = function.trend
    if trend is not None and not trend.surfaces:
        raise DataError(
            "Simulated patterns need the intensity everywhere, not only at the observed points. "
            "Pass a function or a layer, such as sb.patterns.intensity(pattern)."
        )
    result = function.table()
    patterns: Iterator[Pattern]
    if fit is not None:
        null = "posterior predictive"
        patterns = model.replicates(draws, count, rng)
    elif trend is not None:
        null, patterns = "inhomogeneous Poisson", (trend.simulate(rng) for _ in range(count))
    else:
        places = (pattern.window.uniform(len(pattern.xy), rng) for _ in range(count))
        null = "complete spatial randomness"
        patterns = (pattern.with_points(xy, pattern.marks) for xy in places)
    curves = np.array([function(simulated) for simulated in patterns])
    curves = curves[np.isfinite(curves).any(axis=1)]
    together = np.vstack([result["observed"].values, curves])
    shared = np.isfinite(together).all(axis=0)
    if len(curves) < 2 * rank or not shared.any():
        raise DataError(
            f"{function.name} is undefined for too many simulations at these distances. Use "
            "smaller r, and check that the intensity or model gives enough points."
        )
    if len(curves) < count:
        warn(f"{function.name} is undefined for {count - len(curves)} simulations, left out here.")
    ordered = np.where(np.isfinite(curves).all(axis=0), np.sort(curves, axis=0), np.nan)
    result = result.assign(
        mean=("r", curves.mean(axis=0)),
        lower=("r", ordered[rank - 1]),
        upper=("r", ordered[-rank]),
        p_value=tester(together[:, shared]),
    )
    level = 1 - 2 * rank / len(together)
    return result.assign_attrs(null=null, simulations=len(curves), level=level, test=test)


def _extreme_rank_length(curves: Array) -> float:
    """The share of curves whose sorted two-sided ranks come no later than the first curve's."""
    ranks = stats.rankdata(curves, axis=0)
    ranks = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    return float(np.mean([tuple(row) <= tuple(ranks[0]) for row in ranks]))


def _largest_deviation(curves: Array) -> float:
    # The observed curve joins the mean and the spread, which keeps the curves exchangeable.
    curves = curves[:, np.ptp(curves, axis=0) > 0]
    scores = np.max(np.abs(curves - curves.mean(axis=0)) / curves.std(axis=0), axis=1, initial=0)
    return float(np.mean(scores >= scores[0] * (1 - 1e-12)))


_TESTS = {"rank": _extreme_rank_length, "deviation": _largest_deviation}
