"""What kriging and cokriging share: linear trends, a Gaussian process and a nugget."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from spatialbayes.data import columns, space, validation
from spatialbayes.data.columns import variable_name
from spatialbayes.data.rows import Rows
from spatialbayes.data.space import Space, TimeScale
from spatialbayes.errors import DataError, choose, examples, warn
from spatialbayes.formula import designs
from spatialbayes.formula.syntax import Formula
from spatialbayes.latent.families.gaussian import Gaussian
from spatialbayes.latent.observations import Observations
from spatialbayes.models.base import Maximum, Specification, Start
from spatialbayes.models.kriging import (
    checks,
    covariance_checks,
    predict,
    snapping,
    variation,
    variograms,
)
from spatialbayes.models.kriging.marginal_likelihood import TABULATED, Marginal
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gp import ordering, solvers
from spatialbayes.numerics.gp.covariances import Sites
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.descriptions import Description, linear
from spatialbayes.outputs.predictive_densities import Conditional
from spatialbayes.outputs.summands import Summand
from spatialbayes.outputs.surfaces import (
    SCALES,
    Block,
    Curve,
    Draws,
    Surface,
    common_normals,
    thinned,
)
from spatialbayes.parameters import covariance_prior
from spatialbayes.parameters.coefficients import Coefficients
from spatialbayes.parameters.covariance import CovarianceParameters
from spatialbayes.parameters.local_covariance import VARYING, SeparateRanges, VaryingParameters
from spatialbayes.parameters.priors import Priors

MOST_DENSE = 6000
_TREND, _FIELD = 1, 2  # after the responses, among the targets


class Geostatistical(Specification):
    hidden = (covariance_prior.NAME, TABULATED)

    def read_responses(
        self,
        priors: Priors,
        formulas: Sequence[str],
        covariance: str,
        anisotropy: bool,
        neighbours: Any,
        varying: Any = None,
        ranges: str = "shared",
    ) -> None:
        parsed = [Formula(formula, self.data.variables, ("transform",)) for formula in formulas]
        local = variation.parse(varying, parsed[0].response, self.data)
        self._also = variation.covariates(local)
        self.seen = [
            Observations(
                Rows.of(self.data, f.response).inside(),
                f,
                Gaussian,
                None,
                also=[name for name in self._also if name not in f.covariates],
            )
            for f in parsed
        ]
        self.variation = variation.Variation(local, self.seen[0]) if local else None
        self.known = [seen.rows.keep(seen.observed) for seen in self.seen]
        self.names, several = [seen.response for seen in self.seen], len(formulas) > 1
        self._modelled = [seen.label for seen in self.seen]
        if len({rows.dims for rows in self.known}) > 1:
            raise DataError("The responses must lie along the same dimensions of the data.")
        every = Rows(self.data, self.known[0].dims, np.concatenate([r.index for r in self.known]))
        self.space, self.times = Space.of(every), TimeScale.of(every)
        name = space.axis(self.data, "T")
        self._only_time = (name, every.raw(name)[0]) if name and not self.times else None
        space.warn_if_pooled(every, timed=True)
        variable = np.repeat(np.arange(len(self.seen)), [len(rows) for rows in self.known])
        self.sites = sites = self._samples(self._points(every), variable, every.index)
        prefixes = [f"{variable_name(name)}_" if several else "" for name in self.names]
        coefficients, units, matrices = [], {}, []
        for seen, prefix in zip(self.seen, prefixes, strict=True):
            matrix, terms, unit = seen.matrix, seen.design.terms, validation.spread(seen.y)
            designs.require_full_rank(matrix, terms)
            if len(matrix) < matrix.shape[1] + 3:
                raise DataError(f"{seen.response!r} has only {len(matrix)} values. It needs more.")
            own = Coefficients(f"{prefix}coef", terms, matrix, priors, seen.y.mean(), unit)
            units[prefix] = unit
            coefficients.append(own)
            matrices.append(own.standardise(matrix))
        self._describe = partial(
            self._kind_of_covariance(ranges),
            kind=covariance,
            extent=space.extent(sites.points),
            units=units,
            paired=len(np.unique(sites.sample)) < sites.size,
            anisotropy=bool(choose("anisotropy", anisotropy, (True, False))),
            timed=self.times is not None,
        )
        self.covariance = self._describe(priors)
        count = self.arguments["neighbours"] = solvers.neighbours_for(
            neighbours, sites.size, solvers.MOST_EXACT, solvers.NEIGHBOURS, MOST_DENSE
        )
        solver = solvers.Exact(sites) if count is None else solvers.Vecchia(sites, count)
        y = np.concatenate([seen.y for seen in self.seen])
        self.marginal = Marginal(solver, self.covariance, coefficients, block_diag(*matrices), y)
        self.parameters = [*coefficients, *self.covariance.parameters]
        self.measures = {c.name: s.measure for c, s in zip(coefficients, self.seen, strict=True)}
        self._responses = self.names if several else ["response"]
        parts = [f"{prefix}{part}" for part in ("trend", "field") for prefix in prefixes]
        self.targets = [*self._responses, *parts, *(VARYING if local else ())]
        self.maps = [*self._responses, *local]
        self.scored = [
            seen.scored(target, prefix)
            for seen, target, prefix in zip(self.seen, self._responses, prefixes, strict=True)
        ]
        self.unit = f"one {'response at one ' * several}site{' at one time' * bool(self.times)}"
        self.covariates = [name for seen in self.seen for name in seen.table]
        self.covariates += [name for name in self._also if name not in self.covariates]

    def _kind_of_covariance(self, ranges: str) -> Callable[..., CovarianceParameters]:
        if choose("ranges", ranges, ("shared", "separate")) == "separate":
            return SeparateRanges
        if self.variation is None:
            return CovarianceParameters
        curved = self.space.crs is not None and self.space.crs.is_geographic
        return partial(VaryingParameters, terms=self.variation.terms, dimension=2 + curved)

    def _points(self, rows: Rows) -> Array:
        steps = np.zeros(len(rows)) if self.times is None else self.times.steps(rows)
        covariates = [self.variation.columns(rows)] if self.variation else []
        return np.vstack([self.space.positions(rows), steps, *covariates])

    def _samples(self, points: Array, variable: Array, row: Array) -> Sites:
        """Responses at one place and time share a sample, or if any is repeated there, by row."""
        place = ordering.distinct(points[:4].T)[1]
        counts = np.zeros((place.max() + 1, variable.max() + 1), int)
        np.add.at(counts, (place, variable), 1)
        single = counts.max(axis=1)[place] == 1
        self._lacking = single & (counts[place] == 0).T  # by variable and observation
        sample = np.unique(np.where(single, place, len(counts) + row), return_inverse=True)[1]
        return Sites(points, variable, sample)

    def build(self) -> dict[str, Start]:
        pm.modelcontext(None).add_coord("observation", self.labels)
        self.marginal.observe("response", "observation")
        # A field that may vanish, or pass for noise, bends the posterior and needs shorter steps.
        box = self.marginal.table.box
        long_tail = np.any((box.high * np.diag(box.root))[1:] > 8)
        weak = long_tail if self.marginal.tabulated else self.marginal.scarce
        self.sampler = {"target_accept": 0.98 if weak else 0.9}
        if self.marginal.tabulated and not weak:  # the table has left little to adapt to
            self.sampler |= {"tune": 200}
        return {}

    def maximise(self, method: str) -> Maximum:
        values, loglik = self.marginal.maximise(self._describe(Priors(None)), method == "reml")
        return Maximum(values, loglik, self.sites.size)

    def _timing(self, new: xr.Dataset) -> list[str]:
        name = self.times and columns.match(self.times.name, new.variables)
        return [name] if name else []

    def _warn_of_other_times(self, new: xr.Dataset) -> None:
        if self._only_time is None:
            return
        fitted, time = self._only_time
        if name := space.axis(new, "T") or columns.match(fitted, new.variables):
            given = pd.Index(np.ravel(new[name].values)).dropna()
            if len(others := given[~given.isin([time])].unique()):
                warn(
                    f"All the fitted values have one {fitted!r}, so the fit knows nothing of "
                    f"change. The predictions at {examples(others.astype(str), 3)} are those for "
                    "the fitted time, with intervals too narrow for any other. Fit several times."
                )

    def _field_rows(self, which: int, new: xr.Dataset) -> Rows:
        """The field needs none of the trend's covariates."""
        rows = self.seen[which].rows.alike(new, [*self._also, *self._timing(new)])
        matter = np.full(len(rows), new is not self.data)
        return rows.complete(self._also, matter, "are predicted as NaN")

    def _targets(self, which: int, new: xr.Dataset) -> tuple[Rows, Sites, Array]:
        """The rows of new data, as sites and as rows of the whole standardised design."""
        seen, coefficients = self.seen[which], self.marginal.coefficients
        rows = seen.usable(seen.rows.alike(new, [*seen.needed, *self._timing(new)]))
        targets = Sites.at(self._points(rows), which)
        self._warn_of_other_times(new)
        if (open_ := self._lacking[which]).any():
            unit = np.r_[np.full(3, space.extent(self.sites.points)), 1.0]
            gap, nearest = KDTree(self.sites.points.T[open_] / unit).query(targets.points.T / unit)
            sample = np.where(gap < 1e-8, self.sites.sample[open_][nearest], -1)
            targets = targets._replace(sample=sample)
        if new is self.data and len(self.seen) > 1:  # at a repeated place, only the row tells
            by_row, own = np.full(int(np.prod(rows.shape)), -1), self.known[which].index
            by_row[np.concatenate([known.index for known in self.known])] = self.sites.sample
            by_row[own] = -1
            repeated = ~np.isin(by_row[rows.index], self.sites.sample[self.sites.variable == which])
            targets.sample[repeated] = np.maximum(targets.sample, by_row[rows.index])[repeated]
        blocks = [np.zeros((len(rows), *c.shape)) for c in coefficients]
        blocks[which] = coefficients[which].standardise(seen.at(rows)[1])
        if new is not self.data:
            space.warn_if_far(rows, targets.points, self.sites.points)
            self._warn_of_unused(rows, targets, which)
        return rows, targets, np.hstack(blocks)

    def _warn_of_unused(self, rows: Rows, targets: Sites, which: int) -> None:
        others = [n for n in self.names if n != self.names[which] and n in rows.data.variables]
        if others and len(rows):
            given = np.any([~columns.is_missing(rows.column(name)) for name in others], axis=0)
            gap = KDTree(self.sites.points[:3].T).query(targets.points[:3].T)[0]
            if (unused := given & (gap > 1e-8 * space.extent(self.sites.points))).any():
                warn(
                    f"The values of {' and '.join(others)} at {unused.sum()} new {rows.noun} are "
                    f"not used. To use them, fit with those rows and {self.names[which]} missing."
                )

    def cellwise(self, new: xr.Dataset) -> bool:
        return True

    def normals(self, count: int, seed: int) -> Array | None:
        return common_normals(count)

    def surface(self, target: str, new: xr.Dataset, draws: Draws) -> Surface:
        return self._summand(target, new, draws, thrifty=False).surface

    def summand(self, target: str, new: xr.Dataset, draws: Draws) -> Summand:
        return self._summand(target, new, draws, thrifty=True)

    def fitted_times(self) -> pd.Index | None:
        if self.times is None:
            return None
        return pd.Index(np.unique(self.data[self.times.name].values), name=self.times.name)

    def _summand(self, target: str, new: xr.Dataset, draws: Draws, thrifty: bool) -> Summand:
        if self.variation and target in VARYING:
            return self._local_parameter(self.variation, target, new, draws)
        part, which = divmod(list(self.targets).index(target), len(self.names))
        if part == _FIELD:
            return self._field(which, new, draws, thrifty)
        rows, targets, matrix = self._targets(which, new)
        if part == _TREND:
            standard = self.marginal.change(draws) + self.marginal.origin
            label = f"trend of {self._modelled[which]}"
            return Summand(Surface(rows, label, lambda u: Block.certain(standard @ matrix[u].T)))
        found = predict.KrigingPredictor(self.marginal, draws, targets, matrix, thrifty)
        latent, noisy = partial(found.joint, noisy=False), partial(found.joint, noisy=True)
        joint = {"observation": noisy, "expected": latent, "link": latent}
        surface = Surface(rows, self.names[which], found.block, joint)
        return Summand(surface, order=np.concatenate(found.chosen.members))

    def _field(self, which: int, new: xr.Dataset, draws: Draws, thrifty: bool) -> Summand:
        rows, name = self._field_rows(which, new), self._modelled[which]
        targets = Sites.at(self._points(rows), which)
        self._warn_of_other_times(new)
        if new is not self.data:
            space.warn_if_far(rows, targets.points, self.sites.points)
            self._warn_of_unused(rows, targets, which)
        no_trend = np.zeros((len(rows), self.marginal.width))
        found = predict.KrigingPredictor(self.marginal, draws, targets, no_trend, thrifty)
        joint = dict.fromkeys(SCALES, partial(found.joint, noisy=False))
        return Summand(
            Surface(rows, f"field of {name}", found.latent, joint),
            order=np.concatenate(found.chosen.members),
        )

    def _local_parameter(
        self, own: variation.Variation, name: str, new: xr.Dataset, draws: Draws
    ) -> Summand:
        rows = self._field_rows(0, new)
        terms, unit = (
            own.columns(rows),
            self.space.unit if name == "lengthscale" else self._modelled[0],
        )
        label = f"local {name} ({unit})"
        surface = Surface(rows, label, lambda u: Block.certain(own.local(name, draws, terms[:, u])))
        return Summand(surface, refusal=f"A sum of {name} means nothing. Use how='mean'.")

    def plug_in(self, values: Values, target: str, new: xr.Dataset) -> tuple[Rows, str, Array]:
        which = self._responses.index(choose("target", target, self._responses))
        rows, targets, matrix = self._targets(which, new)
        covariance = self.covariance.covariance(values)
        return rows, self.names[which], predict.blup(self.marginal, covariance, targets, matrix)

    def residuals(self, draws: Draws) -> tuple[Rows, Array]:
        """Each value against its prediction from all the others, at the posterior medians."""
        values = {p.name: np.median(draws[p.name], axis=0) for p in self.parameters}
        errors = self.marginal.columns @ np.r_[-self.marginal.change(values), 1.0]
        pull, precision = self.marginal.solver.precision(self.covariance.covariance(values), errors)
        return self.known[0], (pull / np.sqrt(precision))[: len(self.known[0])]

    def simulate(self, values: dict[str, Any], rng: np.random.Generator) -> xr.Dataset:
        marginal = self.marginal
        drawn = marginal.columns[:, :-1] @ (marginal.change(values) + marginal.origin)
        drawn += marginal.solver.draw(self.covariance.covariance(values), rng, 1)[:, 0]
        parts = [drawn[self.sites.variable == k] for k in range(len(self.seen))]
        pairs = zip(self.seen, parts, strict=True)
        return self.data.assign({seen.response: seen.replaced(part) for seen, part in pairs})

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        return predict.conditionals(self.marginal, draws)

    def partial_effects(self, draws: Draws) -> list[Curve]:
        pairs = zip(self.seen, self.marginal.coefficients, strict=True)
        return [curve for seen, c in pairs for curve in seen.partial_effects(draws[c.name])]

    def describe(self) -> Description:
        several, count = len(self.seen) > 1, self.marginal.solver.neighbours
        equations = [
            f"{name} = {linear(c.name, c.labels)} + {c.name[:-4]}field + {c.name[:-4]}noise"
            for name, c in zip(self._modelled, self.marginal.coefficients, strict=True)
        ]
        equations += self.covariance.equations(self.space.unit)
        if self.times is not None:
            equations.append(f"A step is {self.times}.")
        approximation = (
            f", with each value conditioned on {count} neighbours (Vecchia 1988)" * bool(count)
        )
        local = ""
        if self.variation:
            varied = " and ".join(self.variation.terms)
            local = f" Its {varied} varied log-linearly (Paciorek and Schervish 2006)."
        elif isinstance(self.covariance, SeparateRanges):
            local = " Each of its fields had its own range."
        return Description(
            equations,
            f"We modelled {' and '.join(self._modelled)} as a linear trend plus a Gaussian process "
            f"with {self.arguments['covariance']} covariance and a nugget (Wikle and "
            f"Royle){', by a linear model of coregionalisation' * several}.{local} The "
            f"process was integrated out{approximation}.",
        )

    def curves(self, draws: Draws) -> list[Curve]:
        return variograms.curves(
            self.marginal, thinned(draws, 400), self._modelled, self.space.unit
        )

    def checks(self, draws: Draws) -> list[Check]:
        # The median of each correlation need not make a valid matrix, but that of the point does.
        values = self.covariance.values(np.median(self.covariance.point(draws), axis=0))[0]
        values |= {c.name: draws[c.name].mean(axis=0) for c in self.marginal.coefficients}
        found = [*checks.approximations(self.marginal, draws), snapping.check(self.marginal, draws)]
        found += covariance_checks.alternatives(self.marginal, values)
        if self.times is not None:
            message = f"time_correlation is per step of {self.times}."
            found.append(Check("time step", "pass", message))
        return found
