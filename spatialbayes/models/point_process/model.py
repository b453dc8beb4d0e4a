"""Poisson and Gibbs point processes with a log-linear trend."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.linalg import block_diag

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import Distribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared, table
from spatialbayes.data.pattern.point_pattern import Pattern
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, FitWarning, warn, whole_number
from spatialbayes.models.base import Maximum, SpatialModel, Specification, Start
from spatialbayes.models.point_process import checks, predict, simulate, tiles
from spatialbayes.models.point_process.gibbs import interactions, strengths
from spatialbayes.models.point_process.gibbs.interactions import Interaction, MultiStrauss
from spatialbayes.models.point_process.gibbs.strengths import Strength
from spatialbayes.models.point_process.gibbs.sufficient_statistics import AREA, PAIRS, SATURATED
from spatialbayes.models.point_process.loglinear import Loglinear
from spatialbayes.models.point_process.pseudolikelihood import (
    ConditionalIntensity,
    Pseudolikelihood,
)
from spatialbayes.models.point_process.trend import Trend
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs import marginal_effects
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description, linear
from spatialbayes.outputs.predictive_densities import Composite, Conditional, Scored
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import Curve, Draws, Surface, thinned
from spatialbayes.parameters.coefficients import Guide
from spatialbayes.parameters.priors import PriorMap, Priors

_SAMPLED_NODES = 2000
_STATISTICS = {
    PAIRS: "the number of points within r of u",
    SATURATED: "what u adds to the sum over points of min(saturation, neighbours within r)",
    AREA: "the share of the disc of radius r at u that the points' discs cover",
}


def point_process(
    data: xr.Dataset,
    formula: str = "~ 1",
    interaction: Interaction | Mapping[str, Any] | None = None,
    *,
    border: float | str = "auto",
    quadrature: int | str = "auto",
    priors: PriorMap | None = None,
) -> pm.Model:
    """``log conditional intensity(u) = x(u) @ coef + interaction * statistic(u)``.

    With an interaction, the posterior rests on the pseudolikelihood, flattened to the sandwich
    covariance so that its intervals are valid. ``sb.mle`` gives its maximum.

    Parameters
    ----------
    data
        From ``sb.data.pattern``.
    formula
        The trend, in the layers, ``x``, ``y`` and the mark. Intensities are per unit area and type.
    interaction
        ``sb.patterns.Strauss``, ``MultiStrauss``, ``Geyer`` or ``AreaInteraction``; or None for a
        Poisson process. The parameter ``interaction`` is the log of its gamma.
    border
        Points nearer than this to the window's edge count only as neighbours. By default it is the
        interaction's reach, which removes edge effects.
    quadrature
        Cells along the window's longer side. By default they double until the estimate settles.
    priors
        ``coef[term]``, ``coef``, ``coef_at_mean``, and a Normal on ``interaction``: N(0, 5).

    Examples
    --------
    >>> trees = np.random.default_rng(0).uniform(0, 100, (80, 2))  # simulated
    >>> data = sb.data.pattern(pd.DataFrame(trees, columns=["x", "y"]), (0, 100, 0, 100))
    >>> model = sb.models.point_process(data, "~ x", sb.patterns.Geyer(r=5, saturation=2))
    >>> list(sb.mle(model).params.index)
    ['coef[Intercept]', 'coef[x]', 'interaction']
    """
    options = {"border": border, "quadrature": quadrature, "priors": priors}
    return SpatialModel(specify(data, formula, interaction, **options))


def specify(data: xr.Dataset, formula: str, interaction: Any, **options: Any) -> "PointProcess":
    described = interactions.as_data(interactions.parse(interaction), Pattern.of(data).types)
    return PointProcess(data, formula=formula, interaction=described, **options)


class PointProcess(Specification):
    kind, title = "point_process", "Point process"
    unit, refittable, hidden = "one tile's points", False, (strengths.VECTOR,)

    def read(
        self, priors: Priors, formula: str, interaction: Any, border: Any, quadrature: Any
    ) -> None:
        self.pattern, self.interaction = Pattern.of(self.data), interactions.parse(interaction)
        self.rule = interactions.rule_of(self.interaction, self.pattern.types)
        self.trend = Trend(self.pattern, formula, priors)
        border = self.rule.reach if border == "auto" else border
        if not (isinstance(border, Real) and 0 <= float(border) < np.inf):
            raise DataError(f"border must be 'auto' or a distance, not {border!r}.")
        cells = None if quadrature == "auto" else whole_number("quadrature", quadrature, 8)
        self.pseudo = Pseudolikelihood(self.trend, self.rule, float(border), cells)
        self.arguments |= {"border": float(border), "quadrature": self.pseudo.quadrature.cells}
        self.coefficients, self.strength = self.trend.coefficients, None
        self.parameters, self.composite = [self.coefficients], self.interaction is not None
        if self.interaction:
            types = self.pattern.types if isinstance(self.interaction, MultiStrauss) else None
            self.strength = Strength.of(self.rule, types, priors)
            self.parameters = [self.coefficients, self.strength]
        self.reach, self.width = max(self.rule.reach, float(border)), self.coefficients.shape[0]
        self.to_user = block_diag(self.coefficients.to_user, np.eye(self.rule.size))
        self.tiles, self.observed_area = tiles.Tiles(self.pseudo), self.pseudo.observed_area
        self.scored = [Scored("", tiles.COLUMN, self.tiles.rows)]
        self.covariates, self.targets = list(self.trend.layers), predict.targets(self.pattern)
        self.maps = ["intensity", "trend"][: 1 + (self.composite and self.width > 1)]
        self.sampler = {"target_accept": 0.9}

    def standard(self, values: Values) -> Array:
        """The pseudolikelihood's arguments, from values or draws."""
        coef = values["coef"] @ self.coefficients.to_standard.T
        strength = np.reshape(values.get(strengths.NAME, []), (*coef.shape[:-1], self.rule.size))
        return np.concatenate([coef, strength], axis=-1)

    def _values(self, standard: Array) -> dict[str, Array]:
        coef, strength = np.split(self.to_user @ standard, [self.width])
        shaped = {strengths.NAME: strength.reshape(self.strength.shape)} if self.strength else {}
        return {"coef": coef} | shaped

    @cached_property
    def _condensed(self) -> Loglinear:
        covariance = np.linalg.inv(self.pseudo.curvature)
        return self.pseudo.objective.condensed(self.pseudo.centre, covariance, _SAMPLED_NODES)

    def build(self) -> dict[str, Start]:
        pseudo, own, (mean, prior) = self.pseudo, self.width, self.coefficients.standard_prior
        if self.strength:
            mu, sigma = self.strength.prior.parameters.values()
            mean = np.r_[mean, [mu] * self.rule.size]
            prior = block_diag(prior, np.eye(self.rule.size) / sigma**2)
        # The centre's own ridge stands in for the prior on any basis.
        slope = pseudo.adjustment.matrix.T @ (pseudo.ridge * pseudo.centre)
        ridge = pseudo.adjustment.matrix.T * pseudo.ridge @ pseudo.adjustment.matrix
        precision = pseudo.precision - ridge + prior
        mean = pseudo.centre + np.linalg.solve(precision, slope + prior @ (mean - pseudo.centre))
        drift, rest = None, []
        if self.strength:
            rest = [self.strength.add_near(mean[own:], np.linalg.inv(precision)[own:, own:])]
            following = -np.linalg.solve(precision[:own, :own], precision[:own, own:])
            drift = ops.times(rest[0] - shared(mean[own:]), shared(following))
        standard = self.coefficients.add(Guide(mean[:own], precision[:own, :own], drift))[1]
        gammas = self.labels_of(self.strength) if self.strength else []
        pm.modelcontext(None).add_coord("statistic", [*self.coefficients.labels, *gammas])
        totals = shared(np.linalg.solve(self.to_user.T, pseudo.objective.totals), pooled=False)
        _Totals(self).add("response", [pt.concatenate([standard, *rest])], ("statistic",), totals)
        return {}

    def valid_maximum(self, pseudo: Pseudolikelihood, ridge: Array) -> tuple[Array, bool, bool]:
        """The maximum in the valid range, whether it exists, and whether it lies on a bound."""
        top, exists = pseudo.objective.maximise(ridge, pseudo.centre)
        own = top[self.width :]
        if not (exists and self.strength and np.any(own > self.strength.highest(own))):
            return top, exists, False
        bounded = pseudo.objective.maximise_below(ridge, top, self.strength.highest, self.width)
        return bounded, True, True

    def maximise(self, method: str) -> Maximum:
        if method != "ml":
            raise DataError("A point process has no REML. Leave method= out.")
        pseudo = self.pseudo
        top, exists, held = self.valid_maximum(pseudo, 0 * pseudo.ridge)
        if not exists:
            raise DataError(
                "There is no maximum, as when no two points lie within r or a category holds none. "
                "Use a larger r, or sb.fit, whose priors bound it."
            )
        if held:
            warn(f"The maximum lies on the edge of the valid range. {strengths.ADVICE}", FitWarning)
        penalty = pseudo.penalty if self.composite else None
        return Maximum(self._values(top), pseudo.objective.value(top), len(pseudo.rows), penalty)

    def composite_score(self, border: float) -> Composite:
        same = border == self.arguments["border"]
        pseudo = self.pseudo if same else Pseudolikelihood(self.trend, self.rule, border, None)
        top, own = self.valid_maximum(pseudo, pseudo.ridge)[0], tiles.Tiles(pseudo)
        points = pseudo.given.points[pseudo.counted]
        basis = np.r_[points.xy.ravel(), points.marks, pseudo.observed_area, self.trend.types]
        estimates = self.labelled(self._values(top))
        return Composite(own.terms(top), pseudo.penalty, basis, estimates)

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        if self.composite:
            raise DataError(
                "A pseudolikelihood is not a likelihood, so this fit has no LOO or WAIC. Use "
                "sb.compare(fits, method='composite') or sb.patterns.envelope(fit, ...)."
            )
        return self.tiles.conditionals(self.standard(draws))

    def residuals(self, draws: Draws) -> tuple[Rows, Array]:
        """Of the tiles' counts, at the posterior mean."""
        expected, rows = self.tiles.expected(self.standard(draws).mean(axis=0)), self.tiles.rows
        with np.errstate(divide="ignore", invalid="ignore"):
            return rows, ((self.tiles.counts - expected) / np.sqrt(expected))[rows.index]

    def cellwise(self, new: xr.Dataset) -> bool:
        return "point" not in new.dims  # another pattern is read with its whole window

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        return predict.surface(self.pseudo.given, target, new, self.standard(draws))

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        return predict.summand(self.pseudo.given, target, new, self.standard(draws))

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        return next(simulate.patterns(self.pseudo, [values], rng, whole=True)).data

    def replicates(self, draws: Draws, count: int, rng: np.random.Generator) -> Iterator[Pattern]:
        """From the posterior predictive distribution, given the points in the border."""
        total = len(draws["coef"])
        chosen = rng.choice(total, count, replace=count > total)
        each = [{name: values[k] for name, values in draws.items()} for k in chosen]
        return simulate.patterns(self.pseudo, each, rng)

    def replicated_totals(self, standard: Array, rng: np.random.Generator) -> Array:
        pattern = next(simulate.patterns(self.pseudo, [self._values(standard)], rng))
        given = ConditionalIntensity(self.trend, self.rule, pattern)
        inside = pattern.window.edge_distance(given.points.xy) >= self.pseudo.border
        return np.linalg.solve(self.to_user.T, given.own_rows(inside)[0].sum(axis=0))

    def partial_effects(self, draws: Draws) -> list[Curve]:
        return marginal_effects.partial_effects(
            self.trend.design, self.trend.typical, draws["coef"], "log trend"
        )

    def checks(self, draws: Draws) -> list[Check]:
        found = [checks.quadrature(self.pseudo, self._condensed, self.standard(thinned(draws, 20)))]
        if self.strength:
            found.append(checks.curvature(self.pseudo))
        if self.strength and self.strength.upper_bounds:
            found.append(checks.valid_range(self.pseudo, self.strength))
        return found

    def describe(self) -> Description:
        trend, border = linear("coef", self.trend.design.terms), self.arguments["border"]
        edge = f" at least {border:g} from the edge" if border else ""
        counted = f"{len(self.pseudo.rows):,} points{edge}"
        if not self.interaction:
            return Description(
                [f"log intensity(u) = {trend}"],
                f"We modelled {counted} as a Poisson process with a log-linear intensity.",
            )
        return Description(
            [
                f"log conditional intensity(u) = {trend} + interaction · t(u)",
                f"t(u) is {_STATISTICS[self.rule.kind]}, for {self.interaction}",
            ],
            f"We modelled {counted} as a Gibbs process (Anwar 2014) through its pseudolikelihood, "
            "a composite likelihood. Its curvature was adjusted (Ribatet et al. 2012) to the "
            "sandwich covariance (Coeurjolly and Rubak 2013).",
        )


class _Totals(Distribution):
    """The sums over points of each column of the design, which are all that the density needs."""

    label = "PointProcess"

    def __init__(self, owner: PointProcess) -> None:
        self.shape, small = owner.pseudo.centre.shape, owner._condensed
        self.replicate: Callable[[Array, np.random.Generator], Array] = owner.replicated_totals
        self.centre = shared(owner.pseudo.centre)
        self.adjustment = shared(owner.pseudo.adjustment.matrix)
        self.to_user = shared(owner.to_user)
        self.rows = table(small.rows.T)
        self.weight = table(small.weight)

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        at = self.centre + ops.times(inputs[0] - self.centre, self.adjustment)
        mass = (self.weight * pt.exp(ops.combine(at, self.rows))).sum()
        return (value * ops.times(at, self.to_user)).sum() - mass

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        return self.replicate(inputs[0], rng)
