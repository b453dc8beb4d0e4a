"""Gaussian errors around a trend: independent, or CAR with precision (I - phi H) / sd^2."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from spatialbayes.backend import ops
from spatialbayes.backend.distributions import Distribution
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.data.rows import AREAS, GRID, Rows
from spatialbayes.errors import DataError
from spatialbayes.models.base import Specification, Start
from spatialbayes.models.car.car_precision import REACH, Car, quadratic_form
from spatialbayes.numerics import Array
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.outputs import surfaces
from spatialbayes.outputs.check_results import Check, graph_check, table_check
from spatialbayes.outputs.descriptions import estimate
from spatialbayes.outputs.predictive_densities import Conditional, batches
from spatialbayes.outputs.surfaces import Block, Draws, Surface, Units
from spatialbayes.parameters.priors import Prior, Priors

type Trend = Callable[[Units], Array]  # at some rows, as (draws, rows)

_recent: dict[bytes, Car] = {}


def _car(adjacency: sp.csr_array, observed: int) -> Car:
    """Rival models of one data set share a graph, and so its costly table."""
    graph = adjacency.indptr.tobytes() + adjacency.indices.tobytes()
    key = hashlib.sha256(graph + str(observed).encode()).digest()
    if key not in _recent:
        _recent.clear()
        _recent[key] = Car(adjacency, observed)
    return _recent[key]


@dataclass(frozen=True)
class Profile:
    """The errors' parameters at their most likely values, given the trend's."""

    values: dict[str, float]
    loglik: float


class Noise:
    """Units without a response stay in the graph and are integrated out exactly.

    The places in ``without`` leave the graph.
    """

    def __init__(
        self,
        rows: Rows,
        observed: Array,
        y: Array,
        spatial: bool,
        priors: Priors,
        unit: float,
        without: ArrayLike = (),
    ) -> None:
        if rows.dims not in (AREAS, GRID):
            raise DataError(
                f"This model takes one response per area or cell, but it varies along {rows.dims}. "
                "Select one, or use sb.models.glmm."
            )
        self.seen, self.y, whole = rows.keep(observed), y, rows.lattice()
        self.lattice = replace(whole, index=np.setdiff1d(whole.index, without))
        self.parameters, self.car = [], None
        if spatial:
            first = self.seen.nodes(self.lattice)
            order = np.r_[first, np.setdiff1d(np.arange(len(self.lattice.index)), first)]
            self._position = np.argsort(order)
            adjacency = sp.csr_array(self.lattice.linked()[order][:, order]).sorted_indices()
            self.car = _car(adjacency, len(y))
            low, high = self.car.bounds
            uniform = Prior("Uniform", lower=low, upper=high)
            self.parameters = [priors.parameter("dependence", uniform, (low, high))]
        self.parameters.append(priors.parameter("noise_sd", Prior("HalfNormal", sigma=unit)))

    def weigh(self, columns: Array, phi: float) -> Array:
        return columns if self.car is None else self.car.times(columns, phi)

    def profile(self, squares: Callable[[float], tuple[float, float]], freedom: int) -> Profile:
        """Maximise over phi. ``squares(phi)`` gives the weighted sum of squares, and a penalty."""

        def at(phi: float, log_determinant: float) -> Profile:
            total, penalty = squares(phi)
            if not total > 1e-24 * (self.y @ self.y):
                raise DataError(
                    "The trend fits the response exactly, so there is no noise to model."
                )
            misfit = freedom * np.log(2 * np.pi * np.exp(1) * total / freedom)
            loglik = log_determinant - misfit - penalty
            return Profile({"dependence": phi, "noise_sd": np.sqrt(total / freedom)}, 0.5 * loglik)

        if self.car is None:
            return at(0.0, 0.0)
        table = self.car.table

        def loss(x: float) -> float:
            return -at(table.parameter(x), table(table.parameter(x))).loglik

        best = minimize_scalar(loss, bounds=(-REACH, REACH), options={"xatol": 1e-7})
        phi = table.parameter(best.x)
        return at(phi, self.car.log_determinant(phi))

    def starts(self, profile: Profile) -> dict[str, Start]:
        return {p.name: Start(p.nearest(profile.values[p.name]), 0.5) for p in self.parameters}

    def observe(self, name: str, trend: Tensor) -> None:
        """Add the errors' parameters and the response to the model in context."""
        values = [parameter.add() for parameter in self.parameters]
        pm.modelcontext(None).add_coord("observation", self.seen.labels)
        observed = shared(self.y, pooled=False)
        if self.car is None:
            pm.Normal(name, trend, values[0], observed=observed, dims="observation")
        else:
            _CarDistribution(self.car).add(name, [trend, *values], ("observation",), observed)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        """Errors at the observed units."""
        if self.car is None:
            return rng.normal(0.0, values["noise_sd"], len(self.y))
        errors = self.car.draw(float(values["dependence"]), rng, np.zeros(0))
        return np.asarray(values["noise_sd"] * errors[: len(self.y)])

    def surface(
        self, rows: Rows, label: str, trend_at: Callable[[Rows], Trend], draws: Draws, noisy: bool
    ) -> Surface:
        """The trend, or with CAR errors a new observation given the errors of its neighbours."""
        sd, pull = draws["noise_sd"][:, None], None
        if self.car is not None and noisy:
            rows, node = surfaces.within(rows, rows.nodes(self.lattice), self.lattice.data)
            pull = _Neighbours(self.car, self._position[node], self.y, trend_at(self.seen), draws)
        trend = trend_at(rows)

        def block(units: Units) -> Block:
            link = trend(units)
            mean = link if pull is None else link + pull.mean(units)
            variance = np.broadcast_to(sd**2, link.shape)
            return Block(link, mean, variance, lambda i, rng: rng.normal(mean[:, i], sd[:, 0]))

        def joint(keep: Array, rng: np.random.Generator) -> Array:
            assert pull is not None
            return surfaces.kept_draws(trend, len(rows), keep) + pull.joint(keep, rng)

        return Surface(rows, label, block, {} if pull is None else {"observation": joint})

    @property
    def equation(self) -> str:
        if self.car is None:
            return "error ~ Normal(0, noise_sd²)"
        return "error ~ Normal(0, precision (I - dependence · W) / noise_sd²), with W the adjacency"

    def checks(self, draws: Draws) -> list[Check]:
        if self.car is None:
            return []
        return [
            graph_check("graph", self.lattice, intrinsic=False),
            table_check(self.car.table, draws["dependence"]),
        ]


class GaussianErrors(Specification):
    """A model whose response is a trend plus `Noise`."""

    additive = "response"
    targets = maps = ("response", "trend")
    noise: Noise

    def cellwise(self, new: xr.Dataset) -> bool:
        return True  # the neighbours that matter are the fitted ones

    def normals(self, count: int, seed: int) -> Array | None:
        return np.random.default_rng(seed).standard_normal(count)

    def conditionals(self, draws: Draws) -> Iterator[Conditional]:
        """The surface already conditions each unit on the rest."""
        blocks, y = self.fitted_blocks(draws), self.scored[0].modelled(self.scored[0].y)
        for units in batches(len(y), len(draws["noise_sd"])):
            block = blocks(units)
            yield Conditional.normal(units, y[units], block.mean, block.variance)

    def checks(self, draws: Draws) -> list[Check]:
        return self.noise.checks(draws)

    def implied_moran(self, draws: Draws) -> tuple[float, float] | None:
        car = self.noise.car
        return None if car is None else car.moran(float(draws["dependence"].mean()))

    def findings(self, draws: Draws) -> list[str]:
        if self.noise.car is None:
            return []
        few, scored = surfaces.thinned(draws, 200), self.scored[0]
        blocks, y, squares = self.fitted_blocks(few), scored.modelled(scored.y), np.zeros(2)
        for units in batches(len(y), len(few["noise_sd"])):
            block = blocks(units)
            squares += [np.sum((y[units] - fitted) ** 2) for fitted in (block.mean, block.link)]
        low, high = np.quantile(draws["dependence"], [0.025, 0.975])
        kind = "alike" if low > 0 else "unlike" if high < 0 else "not clearly correlated"
        return [
            f"The errors of neighbours are {kind}: dependence is {estimate(draws['dependence'])}. "
            f"They predict {max(1 - squares[0] / squares[1], 0):.0%} of the variance that the "
            "trend leaves."
        ]


class _Neighbours:
    """The errors around some nodes, by draw: residuals where observed, else conditional draws."""

    def __init__(self, car: Car, nodes: Array, y: Array, trend: Trend, draws: Draws) -> None:
        self.car, self.nodes, self.y, self.trend = car, nodes, y, trend
        self.phi, self.sd = draws["dependence"], draws["noise_sd"]
        self.hidden = np.zeros((len(self.phi), car.size - car.observed), np.float32)
        if self.hidden.size:
            # Only observed nodes beside a hidden one bear on it.
            rim = np.unique(car.adjacency[car.observed :, : car.observed].indices)
            around, given = self._errors(rim), np.zeros(car.observed)
            rng = np.random.default_rng([0, 2])  # apart from the streams of the observation noise
            for k, (phi, sd) in enumerate(zip(self.phi, self.sd, strict=True)):
                given[rim] = around[k] / sd
                self.hidden[k] = sd * car.draw(phi, rng, given)[car.observed :]

    def _errors(self, nodes: Array) -> Array:
        """At nodes in increasing order."""
        seen = nodes[nodes < self.car.observed]
        residuals = self.y[seen] - self.trend(seen)
        return np.hstack([residuals, self.hidden[:, nodes[len(seen) :] - self.car.observed]])

    def mean(self, units: Units) -> Array:
        links = self.car.adjacency[self.nodes[units]]
        used = np.unique(links.indices)
        return np.asarray(self.phi[:, None] * (links[:, used] @ self._errors(used).T).T)

    def joint(self, keep: Array, rng: np.random.Generator) -> Array:
        """Unobserved nodes are drawn together; an observed one anew, given its neighbours."""
        means = surfaces.kept_draws(self.mean, len(self.nodes), keep)
        errors, unseen = rng.normal(means, self.sd[keep, None]), self.nodes >= self.car.observed
        errors[:, unseen] = self.hidden[keep][:, self.nodes[unseen] - self.car.observed]
        return errors


class _CarDistribution(Distribution):
    label = "CAR"

    def __init__(self, car: Car) -> None:
        self.car, self.shape = car, (car.observed,)
        self.arrays = [shared(array) for array in car.arrays]

    def log_density(self, value: Tensor, *inputs: Tensor) -> Tensor:
        trend, phi, sd = inputs
        squares = _quadratic_form(trend - value, phi[None], *self.arrays)[0][0]
        constant = self.car.observed * pt.log(2 * np.pi * sd**2)
        return 0.5 * (self.car.table(phi, pt) - constant - squares / sd**2)

    def draw(self, rng: np.random.Generator, *inputs: Any) -> Array:
        trend, phi, sd = inputs
        return trend + sd * self.car.draw(float(phi), rng, np.zeros(0))[: self.car.observed]


_quadratic_form = ops.Kernel(
    quadratic_form, (1, 1, 1), lambda _, out, by: [2.0 * by[0][0] * out[1], by[0] * out[2]]
)
