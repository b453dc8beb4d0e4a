"""LOO, WAIC and predictive checks, from one pass over each observation's conditional density."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from spatialbayes.errors import DataError, FitWarning, examples, warn
from spatialbayes.models import original_units
from spatialbayes.models.base import Specification
from spatialbayes.numerics import Array
from spatialbayes.numerics.threads import prefetched
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.surfaces import Draws, draw_count

LEAST_DRAWS = 100
MOST_VARIANCE = 0.4  # of a unit's log density, for WAIC to be reliable
_REPLICATES = 400


@dataclass(kw_only=True, repr=False)
class Loo(arviz_stats.ELPDDataLOO):
    """``unit`` says what is left out. ``refitted`` units are exact, and have no Pareto k."""

    unit: str
    refitted: int = 0

    def _header(self) -> str:
        refits = f" {self.refitted} were refitted exactly." if self.refitted else ""
        return f"{super()._header()}\nEach observation is {self.unit}.{refits}"


@dataclass(kw_only=True, repr=False)
class Waic(arviz_stats.ELPDData):
    unit: str
    _kind: ClassVar[str] = "waic"

    def _header(self) -> str:
        return f"{super()._header()}\nEach observation is {self.unit}."


def waic_terms(log_density: Array) -> tuple[Array, Array]:
    """By unit, the log of the mean density over draws, and the variance of the log."""
    log_mean = logsumexp(log_density, axis=0) - np.log(len(log_density))
    return log_mean, log_density.var(axis=0, ddof=1)


def untied(log_density: Array) -> Array:
    """ArviZ cannot fit a tail of equal values, which rejected moves or rounding can give."""
    return log_density + 1e-10 * np.linspace(0, 1, len(log_density))[:, None]


def replicated(
    specification: Specification, draws: Draws
) -> Iterator[tuple[Conditional, Array, Array]]:
    """Each part with its replicates and a uniform for each unit, the same on every call."""
    rng = np.random.default_rng(0)
    for part in prefetched(original_units.conditionals(specification, draws)):
        yield part, part.replicate(rng), rng.uniform(size=len(part.units))


def smoothed(log_density: Array) -> tuple[Array, Array]:
    """Pareto-smoothed log weights that leave each unit out, and the shapes k."""
    with np.errstate(all="ignore"):
        weights, shapes = array_stats.psislw(untied(log_density).T)
    return (weights - logsumexp(weights, axis=1, keepdims=True)).T, shapes


class Pointwise:
    def __init__(self, specification: Specification, draws: Draws) -> None:
        self.specification, self.count = specification, draw_count(draws)
        if self.count < LEAST_DRAWS:
            raise DataError(f"LOO and WAIC need at least {LEAST_DRAWS} draws, not {self.count}.")
        self.y, self.error = np.concatenate([scored.y for scored in specification.scored]), 0.0
        ends = np.hstack([scored.ends for scored in specification.scored])
        self.elpd, self.k, self.lppd, self.penalty, self.pit = np.empty((5, len(self.y)))
        sizes = [len(scored.rows) for scored in specification.scored]
        self._response = np.repeat(np.arange(len(sizes)), sizes)
        self._tallies = [_Tally(specification.categories) for _ in specification.scored]
        kept = slice(0, None, max(1, self.count // _REPLICATES))
        for part, drawn, uniform in replicated(specification, draws):
            at, (low, high) = part.units, ends[:, part.units]
            weights, self.k[at] = smoothed(part.log_density)
            self.elpd[at] = logsumexp(weights + part.log_density, axis=0)
            self.lppd[at], self.penalty[at] = waic_terms(part.log_density)
            # A tie counts at random, which makes the PIT of a count or an interval uniform too.
            tied = (low <= drawn) & (drawn <= high)
            below = (drawn < low) + uniform * tied
            # A replicate inside its interval stands for a censored value.
            y = np.where(tied.any(axis=0), drawn[tied.argmax(axis=0), range(len(at))], self.y[at])
            self.pit[at] = np.sum(np.exp(weights) * below, axis=0)
            for k in np.unique(self._response[at]):
                self._tallies[k].add(np.vstack([y, drawn[kept]])[:, self._response[at] == k])
            self.error = max(self.error, part.error)

    def labelled(self, values: Array, name: str) -> xr.DataArray:
        return xr.DataArray(values, {"observation": self.specification.labels}, name=name)

    @property
    def good_k(self) -> float:
        return min(1 - 1 / np.log10(self.count), 0.7)

    @property
    def doubtful(self) -> Array:
        """The units whose importance sampling failed, worst first."""
        order = np.argsort(-np.nan_to_num(self.k, nan=np.inf))
        return order[~(self.k[order] <= self.good_k)]

    def _shared(self, elpd: Array) -> dict[str, Any]:
        if not self.error < 0.02:
            warn(
                f"The integral over a unit's own effect is off by up to {self.error:.2g} in log "
                "density. Confirm the result with fit.cross_validate().",
                FitWarning,
            )
        return {
            "elpd": float(elpd.sum()),
            "se": float(np.sqrt(len(elpd) * elpd.var(ddof=1))),
            "p": float(np.sum(self.lppd - elpd)),
            "n_samples": self.count,
            "n_data_points": len(elpd),
            "scale": "log",
            "elpd_i": self.labelled(elpd, "elpd_i"),
            "unit": self.specification.unit,
        }

    def loo(self, exact: dict[int, float]) -> Loo:
        elpd, k = self.elpd.copy(), self.k.copy()
        elpd[list(exact)], k[list(exact)] = list(exact.values()), 0.0
        if left := [unit for unit in self.doubtful if unit not in exact]:
            warn(
                f"{len(left)} of {len(k)} observations have Pareto k above {self.good_k:.2g}, "
                f"such as {examples(self.specification.labels[left])}, so their share of LOO is "
                "unreliable. fit.loo(refit=True) refits them; fit.cross_validate() needs no "
                "reweighting.",
                FitWarning,
            )
        return Loo(
            **self._shared(elpd),
            warning=bool(left),
            good_k=self.good_k,
            pareto_k=self.labelled(k, "pareto_k"),
            refitted=len(exact),
        )

    def waic(self) -> Waic:
        if doubtful := int(np.sum(self.penalty > MOST_VARIANCE)):
            warn(
                f"The log density of {doubtful} of {len(self.y)} observations has a variance above "
                f"{MOST_VARIANCE}, so WAIC is unreliable. Use fit.loo().",
                FitWarning,
            )
        return Waic(**self._shared(self.lppd - self.penalty), warning=doubtful > 0, good_k=np.nan)

    def predictive_checks(self) -> pd.DataFrame:
        rows = {}
        pairs = zip(self.specification.scored, self._tallies, strict=True)
        for k, (scored, tally) in enumerate(pairs):
            masses = self.specification.masses()[self._response == k] & ~scored.censored
            for name, values in tally.statistics(masses.any()).items():
                seen, drawn = values[0], values[1:]
                above = np.mean(drawn > seen) + np.mean(drawn == seen) / 2
                rows[scored.column, name] = [seen, *np.quantile(drawn, [0.025, 0.975]), above]
        index = pd.MultiIndex.from_tuples(rows, names=["response", "statistic"])
        return pd.DataFrame(list(rows.values()), index, ["observed", "lower", "upper", "p_above"])


class _Tally:
    """Statistics of the data and then of each replicate, gathered a few units at a time."""

    def __init__(self, categories: Mapping[str, float]) -> None:
        self.parts: list[Array] = []
        self.categories = categories

    def add(self, values: Array) -> None:
        own = [f(values, axis=1) for f in (np.mean, np.var, np.min, np.max)]
        own += [np.mean(values == code, axis=1) for code in self.categories.values() or [0]]
        self.parts.append(np.array([np.full(len(values), values.shape[1]), *own]))

    def statistics(self, discrete: bool) -> dict[str, Array]:
        counts, means, variances, least, most, *shares = np.swapaxes(self.parts, 0, 1)
        names = [f"share of {name}" for name in self.categories or ["zeros"]]
        tallied = {n: np.average(share, 0, counts) for n, share in zip(names, shares, strict=True)}
        if self.categories:
            return tallied
        mean = np.average(means, 0, counts)
        sd = np.sqrt(np.average(variances + (means - mean) ** 2, 0, counts))
        found = {"mean": mean, "sd": sd, "minimum": least.min(axis=0), "maximum": most.max(axis=0)}
        return found | (tallied if discrete else {})
