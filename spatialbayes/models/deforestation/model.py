"""Forest fraction explained by population and relief."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatialbayes.data import columns, validation
from spatialbayes.data.rows import Rows
from spatialbayes.errors import DataError, choose
from spatialbayes.models.base import Maximum, SpatialModel, Start
from spatialbayes.models.car.car_errors import GaussianErrors, Noise, Trend
from spatialbayes.models.deforestation import response_curves
from spatialbayes.models.deforestation.response_curves import POPULATION_EDGES, RELIEF_EDGES
from spatialbayes.models.deforestation.trend import ForestTrend
from spatialbayes.numerics import Array
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description, estimate
from spatialbayes.outputs.predictive_densities import Scored
from spatialbayes.outputs.surfaces import Curve, Draws, Surface, thinned
from spatialbayes.parameters.priors import PriorMap, Priors

type Edges = Sequence[float] | None


def deforestation(
    data: xr.Dataset,
    cover: str,
    population: str,
    relief: str,
    g: str = "power",
    h: str = "log_ratio",
    errors: str = "car",
    *,
    forested_only: bool = False,
    population_edges: Edges = None,
    relief_edges: Edges = None,
    priors: PriorMap | None = None,
) -> pm.Model:
    """``cover = min(1, g(population) + h(relief)) + error``, after Tanaka and Nishii.

    The defaults are their Model 11: ``g = gamma * exp(-alpha * N**beta)``,
    ``h = delta * log(R / theta)`` above theta and 0 below, and errors with precision
    ``(I - phi * H) / sigma**2``. In the summary these are ``baseline_cover``, ``base_trend``,
    ``cohort_spurt``, ``relief_gain``, ``relief_threshold``, ``dependence`` and ``noise_sd``.

    Parameters
    ----------
    data
        A grid, or areas.
    cover, population, relief
        The layers of forest fraction (0 to 1), people, and relief energy (``sb.data.relief``).
    g
        ``"power"``; ``"linear"`` or ``"quadratic"``, which fix beta at 1 or 2; or ``"steps"``.
    h
        ``"log_ratio"``; ``"log_shift"``, which is ``delta * log(R - theta + 1)``; or ``"steps"``.
    errors
        ``"car"`` or ``"independent"``.
    forested_only
        Leave out cells without forest, like the paper's Dataset II.
    population_edges, relief_edges
        Where the steps are, in people and in the relief's units. Default: the paper's.
    priors
        By parameter name. The model's card lists the defaults.

    Examples
    --------
    >>> grid = sb.datasets.load("olinda")[["vegetated", "slope"]].isel(x=slice(30), y=slice(30))
    >>> grid = grid.assign(cover=grid.vegetated / 16, people=(grid.x - grid.x[0]) + 0 * grid.slope)
    >>> model = sb.models.deforestation(grid, "cover", "people", "slope", g="linear")
    >>> list(sb.mle(model).params.index[:3])
    ['base_trend', 'baseline_cover', 'relief_gain']
    """
    layers = {"cover": cover, "population": population, "relief": relief}
    edges = {"population_edges": population_edges, "relief_edges": relief_edges}
    forms = {"g": g, "h": h, "errors": errors, "forested_only": forested_only}
    return SpatialModel(Deforestation(data, priors, **layers, **forms, **edges))


class Deforestation(GaussianErrors):
    kind, title = "deforestation", "Forest fraction from population and relief"
    # Few parameters, but strongly correlated and with kinks in the likelihood.
    sampler = {"adaptation": "low_rank", "tune": 1000, "target_accept": 0.95}  # noqa: RUF012

    def read(
        self,
        priors: Priors,
        cover: str,
        population: str,
        relief: str,
        g: str,
        h: str,
        errors: str,
        forested_only: bool,
        population_edges: Edges,
        relief_edges: Edges,
    ) -> None:
        choose("g", g, (*response_curves.EXPONENTS, "steps"))
        choose("h", h, ("log_ratio", "log_shift", "steps"))
        spatial = choose("errors", errors, ("car", "independent")) == "car"
        cover, *self.layers = (
            columns.find(name, self.data.variables) for name in (cover, population, relief)
        )
        rows = Rows.of(self.data, cover).inside()
        rows = rows.complete(self.layers, ~columns.is_missing(rows.column(cover)), "are left out")
        y = _fractions(rows, cover)
        dropped = (y <= 0) & bool(choose("forested_only", forested_only, (True, False)))
        self.treeless, rows, y = rows.places[dropped], rows.keep(~dropped), y[~dropped]
        observed = validation.observed_rows(y, cover)
        people, height = self.inputs = tuple(x[observed] for x in self._inputs(rows))
        for name, x in zip(self.layers, self.inputs, strict=True):
            if not np.ptp(x):
                raise DataError(
                    f"{name!r} never varies where {cover!r} is known. Check that layer."
                )
        self.edges = (
            _edges(population_edges, POPULATION_EDGES, people, "population_edges", g),
            _edges(relief_edges, RELIEF_EDGES, height, "relief_edges", h),
        )
        terms = (
            response_curves.Steps("population_step", self.edges[0], priors, level=True)
            if g == "steps"
            else response_curves.Decay(people, response_curves.EXPONENTS[g], priors),
            response_curves.Steps("relief_step", self.edges[1], priors, level=False)
            if h == "steps"
            else response_curves.Logarithm(height, h == "log_ratio", priors),
        )
        unit = validation.spread(y[observed])
        self.noise = Noise(rows, observed, y[observed], spatial, priors, unit, self.treeless)
        self.trend = ForestTrend(terms, (people, height), self.noise)
        self.parameters, self.cover = [*self.trend.parameters, *self.noise.parameters], cover
        self.scored, self.covariates = [Scored("response", cover, self.noise.seen)], self.layers
        self.unit = f"one {rows.noun.removesuffix('s')}"

    def _inputs(self, rows: Rows) -> list[Array]:
        inputs = [validation.numbers(rows.column(name), name, rows.names) for name in self.layers]
        advice = "Give it unstandardised, from 0 up."
        for name, x in zip(self.layers, inputs, strict=True):
            validation.refuse(x < 0, name, "negative", advice, rows.names)
        return inputs

    def maximise(self, method: str) -> Maximum:
        if method != "ml":
            raise DataError("REML needs a linear trend. Use method='ml'.")
        values, profile = self.trend.maximise()
        return Maximum(values | profile.values, profile.loglik, len(self.noise.y))

    def build(self) -> dict[str, Start]:
        self.noise.observe("response", self.trend.add())
        return self.trend.starts()

    def _as_columns(self, draws: Draws) -> dict[str, Array]:
        return {
            p.name: draws[p.name] if p.labels else draws[p.name][:, None]
            for p in self.trend.parameters
        }

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        def trend_at(rows: Rows) -> Trend:
            people, height = self._inputs(rows)
            return lambda at: self.trend.at(self._as_columns(draws), people[at], height[at])

        rows = self.noise.seen.alike(new, self.layers)
        if new is self.data:
            rows = rows.keep(~np.isin(rows.places, self.treeless))
        matter = np.full(len(rows), new is not self.data)
        rows = rows.complete(self.layers, matter, "are predicted as NaN")
        return self.noise.surface(rows, self.cover, trend_at, draws, target == "response")

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        drawn = self.trend.at(values, *self.inputs) + self.noise.draw(values, rng)
        return self.data.assign({self.cover: self.noise.seen.replaced(self.cover, drawn)})

    def describe(self) -> Description:
        (people, relief), forms = self.layers, self.arguments
        power = {"power": "^cohort_spurt", "linear": "", "quadratic": "²"}.get(forms["g"])
        g = (
            f"baseline_cover · exp(-base_trend · N{power})"
            if power is not None
            else "baseline_cover + population_step[N's interval]"
        )
        h = {
            "log_ratio": "relief_gain · log(R / relief_threshold) above that threshold, else 0",
            "log_shift": "relief_gain · log(R - relief_threshold + 1) above that threshold, else 0",
            "steps": "relief_step[R's interval]",
        }[forms["h"]]
        car = "conditional autoregressive errors (Besag 1974)"
        errors = "independent errors" if self.noise.car is None else car
        return Description(
            [
                f"{self.cover} = min(1, g({people}) + h({relief})) + error",
                f"g(N) = {g}",
                f"h(R) = {h}",
                self.noise.equation,
            ],
            f"We modelled {self.cover} as a nonlinear function of {people} and {relief} (Tanaka "
            f"and Nishii), with {errors}.",
        )

    def curves(self, draws: Draws) -> list[Curve]:
        means, curves = {name: values.mean(axis=0) for name, values in draws.items()}, []
        for which, term in enumerate(self.trend.terms):
            x, edges = self.inputs[which], self.edges[which]
            grid = np.expm1(np.linspace(0, np.log1p(x.max()), 400))
            interval = np.searchsorted(edges, x, side="right")
            middles = np.array([np.median(x[interval == k]) for k in range(len(edges) + 1)])
            points = middles, self.trend.step_estimates(which, edges, means)
            values = term(self._as_columns(draws), term.features(grid))
            label = f"{'gh'[which]}: contribution to {self.cover}"
            curves.append(
                Curve(self.layers[which], label, grid, values, points, "step estimates", which == 0)
            )
        return curves

    def findings(self, draws: Draws) -> list[str]:
        """Through the capped trend, since a term alone overstates its effect at full cover."""
        few, sentences = self._as_columns(thinned(draws, 400)), []
        sample = [x[:: max(1, len(x) // 2000)] for x in self.inputs]
        for which, name in enumerate(self.layers):
            ends, means = np.quantile(self.inputs[which], [0.1, 0.9], method="nearest"), []
            for end in ends:
                inputs = [np.full_like(x, end) if k == which else x for k, x in enumerate(sample)]
                means.append(self.trend.at(few, *inputs).mean(axis=1))
            sentences.append(
                f"Between {name} of {ends[0]:,.4g} and {ends[1]:,.4g}, its 10th and 90th "
                f"percentiles, mean {self.cover} changes by {estimate(means[1] - means[0])}."
            )
        return [*sentences, *super().findings(draws)]

    def checks(self, draws: Draws) -> list[Check]:
        y, few = self.noise.y, thinned(draws, 50)
        trend = self.trend.at(self._as_columns(few), *self.inputs)
        drawn = np.random.default_rng(0).normal(trend, few["noise_sd"][:, None])
        outside = np.mean(np.abs(drawn - 0.5) > 0.5)
        message = (
            f"The normal errors put about {outside:.0%} of new observations outside 0 to 1; "
            f"{np.mean((y == 0) | (y == 1)):.0%} of the data are exactly 0 or 1, and "
            f"{np.sum((y < 0) | (y > 1))} values lie beyond."
        )
        advice = "Read intervals for single cells with care, or count subpixels in a binomial glmm."
        if piled := np.mean((y == 0) | (y == 1)) > 0.05:
            advice = f"Values piled at a bound bias the parameters of g and h. {advice}"
        checks = [Check.of("bounds", outside < 0.1 and not piled, "note", message, advice)]
        if np.abs(y - 0.5).max() > 0.51 and "simulated_from" not in self.data.attrs:
            advice = f"No fraction can: {self.cover!r} runs from {y.min():.2f} to {y.max():.2f}."
            checks = [Check("bounds", "warn", message, f"{advice} Check how it was made.")]
        if "relief_threshold" in draws:
            checks.append(self._threshold_check(draws["relief_threshold"]))
        return [*self.noise.checks(draws), *checks]

    def _threshold_check(self, theta: Array) -> Check:
        ordered = np.sort(self.inputs[1])
        top = self.priors["relief_threshold"].parameters.get("upper", np.inf)
        if np.mean(theta > 0.97 * top) > 0.25:
            message = f"relief_threshold presses against the top of its prior, {top:.4g}."
            return Check("threshold", "warn", message, "Widen that prior, or use h='steps'.")
        chance = np.mean(theta < ordered[min(4, len(ordered) - 1)])
        message = f"The chance is {chance:.0%} that fewer than 5 cells lie below relief_threshold."
        advice = "Without flat cells the data barely tell relief_threshold from baseline_cover."
        return Check.of("threshold", chance < 0.05, "note", message, advice)


def _fractions(rows: Rows, name: str) -> Array:
    """Simulated values may stray a little outside 0 to 1; percentages, counts and codes may not."""
    y = validation.numbers(rows.column(name), name, rows.names)
    stray = (np.abs(y - 0.5) > 0.5) & (y % 1 == 0) | (np.abs(y - 0.5) > 2)
    if "simulated_from" not in rows.data.attrs:
        advice = "Scale percentages or counts to run from 0 to 1, and set any codes to NaN."
        validation.refuse(stray, name, "not a fraction", advice, rows.names)
    return y


def _edges(given: Edges, default: Array, x: Array, option: str, form: str) -> Array:
    """Other forms than steps use them only for the estimates that their curves are drawn over."""
    wanted = default if given is None else given
    edges = response_curves.filled_edges(wanted, x, option, quiet=form != "steps")
    if form == "steps" and not len(edges):
        raise DataError(f"All values ({x.min():g} to {x.max():g}) lie in one step. Set {option}=.")
    return edges
