"""A Matérn field at points, on a lattice: anisotropic, or with a further field at each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialbayes.data import space
from spatialbayes.data.rows import Rows
from spatialbayes.data.space import Space
from spatialbayes.errors import DataError
from spatialbayes.latent import pilot
from spatialbayes.latent.iterative_pilot import IterativeModel
from spatialbayes.latent.terms.base import Domain, Names, Predicted, Term
from spatialbayes.latent.terms.correlation import innovation_sd
from spatialbayes.latent.terms.effect import Effect
from spatialbayes.latent.terms.time_steps import Times, stream
from spatialbayes.numerics import Array, graphs
from spatialbayes.numerics.gmrf import time_series
from spatialbayes.numerics.gmrf.matern_lattice import SMOOTHNESS, MaternLattice
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.numerics.gp.covariances import FORMULAS, REACH, SHAPES, profile
from spatialbayes.outputs.check_results import Check
from spatialbayes.outputs.surfaces import Draws, draw_count
from spatialbayes.parameters.anisotropy import Anisotropy
from spatialbayes.parameters.coefficients import PRIOR_WIDTH
from spatialbayes.parameters.covariance import lengthscale
from spatialbayes.parameters.priors import UNIT, Parameter, Prior, Priors

MOST_NODES, MOST_ERROR = 100_000, 0.15  # at one time; in a correlation
_NODES, _LEAST_NODES = 12_000, 900  # in all fields, and in one
_PER_RANGE, _PER_MAP = 5, 15  # steps that are needed along a range, and across the map
_SLACK = 300.0  # on the tolerances of the pilot that finds the range
_COURSES = {
    "ar1": "follows an AR(1) in {}",
    "independent": "is new in each {}",
    "random_walk": "follows a random walk in {}",
}


@dataclass(frozen=True)
class Layout:
    """The distance between nodes, and the empty strip across which the lattice wraps round."""

    spacing: float
    margin: float

    @classmethod
    def suiting(
        cls, every: Rows, reaches: Sequence[float], layers: int, spacing: float | None
    ) -> "Layout":
        """For some ranges, or else a typical one, with as many nodes as the fields can afford."""
        sides = np.ptp(Space.of(every, True).positions(every)[:2], axis=1)
        extent = space.extent(np.c_[np.zeros(2), sides])
        reaches = reaches or [0.2 * extent]
        margin = float(np.clip(1.2 * max(reaches), 0.1 * extent, 3 * extent))
        if spacing is None:
            nodes = max(_NODES / layers, _LEAST_NODES)
            affordable = np.sqrt(np.prod(sides + margin) / nodes)
            needed = min(min(reaches) / _PER_RANGE, extent / _PER_MAP)
            spacing = max(affordable, needed / (2 if layers < 2 else 1))
        return cls(float(f"{spacing:.3g}"), float(f"{max(margin, 2 * spacing):.3g}"))


class LatticeField(Term):
    """Its nodes cover all the fitted rows, observed or not, and half the margin round them."""

    def __init__(
        self,
        domain: Domain,
        kind: str,
        layout: Layout,
        time: tuple[str, str] | None,
        anisotropy: bool,
        priors: Priors,
        unit: float,
        names: Names,
    ) -> None:
        super().__init__()
        if kind not in SMOOTHNESS:
            raise DataError(f"With time= or anisotropy=, field must be one of {list(SMOOTHNESS)}.")
        self.space, self.kind, self.names, self.layout = (
            Space.of(domain.every, True),
            kind,
            names,
            layout,
        )
        self._fitted = self.space.positions(domain.every)[:2]
        self._box = np.array([self._fitted.min(axis=1), self._fitted.max(axis=1)])
        across, down = np.ceil((self._box[1] - self._box[0] + layout.margin) / layout.spacing)
        if across * down > MOST_NODES:
            raise DataError(
                f"A spacing of {layout.spacing:g} makes {across * down:,.0f} nodes, and the limit "
                f"is {MOST_NODES:,}. Give a larger one, in {self.space.unit}."
            )
        self.length = lengthscale(
            priors, names.shared("lengthscale"), kind, space.extent(self._box.T)
        )
        self.stretch = Anisotropy.of(priors, names.shared("")) if anisotropy else None
        shared = [self.length, *([self.stretch] if self.stretch else [])]

        def field(stem: str, width: float) -> tuple[str, MaternLattice]:
            sd = priors.parameter(names(f"{stem}_sd"), Prior("HalfNormal", sigma=width * unit))
            self.parameters.append(sd)
            own = [innovation_sd(sd.name, names.follows), *(p.name for p in shared)]
            return sd.name, MaternLattice(
                self._box[0], layout.spacing, (int(down), int(across)), kind, own
            )

        sd, self.lattice = field("field", 1.0 if names.suffix else PRIOR_WIDTH)
        node, weights = self.lattice.stencil(self.space.positions(domain.rows)[:2])
        coords: dict[str, Any] = {names.shared("node"): np.arange(self.lattice.size)}
        self.effects, self.time = (
            [Effect(names("field"), coords, self.lattice, node, weights, sd)],
            time,
        )
        self.words = [
            f"a Gaussian process with {kind} covariance, in the Fourier basis of a lattice"
        ]
        ellipse = ", on an ellipse whose long axis is at anisotropy_angle from north" * anisotropy
        equations = [
            f"Cov(field) = field_sd² · {FORMULAS[kind]}",
            f"d = distance / lengthscale, in {self.space.unit}{ellipse}",
        ]
        if time is not None:
            (column, course), (sd, each) = time, field("time_field", PRIOR_WIDTH)
            self.times = Times.of(domain.every, column)
            rho = names.shared("time_correlation")
            steps = np.unique(self.times.steps(domain.observed))
            self.changing = time_series.OverTime(each, steps, course, rho)
            self._steps = self.times.steps(domain.rows)
            layer = np.minimum(np.searchsorted(steps, self._steps), len(steps) - 1)
            coords = {names.shared("time"): self.times.at(steps)} | coords
            node = node + layer[:, None] * each.size
            self.effects.append(
                Effect(names("time_field"), coords, self.changing, node, weights, sd)
            )
            self.words.append(f"a second one that {_COURSES[course].format(column)}")
            equations.append(
                "time_field has that covariance with time_field_sd, and "
                f"{_COURSES[course].format(column)}."
            )
            if course == "ar1":
                shared.append(priors.parameter(rho, Prior("Beta", alpha=1, beta=1), UNIT))
                equations.append(f"Cor(time_field {self.times.interval} apart) = time_correlation")
        self.parameters += shared
        self.spatial = self.symbols = [effect.name for effect in self.effects]
        self.equations = [names.in_text(line) for line in equations]
        self.hidden = [self.stretch.name] if self.stretch else []

    @property
    def reported(self) -> list[Parameter]:
        return [
            q for p in self.parameters for q in (p.reported if isinstance(p, Anisotropy) else [p])
        ]

    def derived(self, values: Values, xp: Any = np) -> dict[str, Any]:
        if self.stretch is None or self.stretch.name in values:
            return {}
        return {self.stretch.name: self.stretch.from_reported(values)}

    def layers(self, rows: Array) -> Array:
        """The place of each row's time among those that have a field."""
        return np.asarray(self.effects[-1].node[rows, 0] // self.lattice.size)

    def reach(self, values: Values) -> float:
        """The longest distance at which the correlation is 0.05."""
        stretch = np.exp(np.hypot(*values[self.stretch.name]) / 2) if self.stretch else 1.0
        return float(REACH[self.kind] * values[self.length.name] * stretch)

    def pilot_reach(self, problem: pilot.Problem) -> float:
        """That of a rough pilot, which is enough to choose a layout."""
        return self.reach(pilot.approximate(IterativeModel(problem, _SLACK), False).values)

    def nodes(self, rows: Rows) -> dict[str, Array]:
        at = self.space.positions(rows)[:2].T
        beyond = np.abs(at - np.clip(at, *self._box)).max(axis=1, initial=0.0)
        return {self.spatial[0]: np.where(beyond <= self.layout.margin / 2, 0, -1)}

    def moved(self, rows: Array, to: Array) -> dict[str, Any]:
        """Each effect's loadings on some of its rows, were those at other positions."""
        (node, weights), size = self.lattice.stencil(to), self.lattice.size
        return {
            e.name: graphs.loadings(node + e.node[rows, :1] // size * size, weights, e.field.size)
            for e in self.effects
        }

    def predicted(self, rows: Rows, draws: Draws, field_only: bool) -> Predicted:
        node, weights = self.lattice.stencil(self.space.positions(rows)[:2])
        layers = [draws[self.spatial[0]].astype(float)]
        if self.time is not None:
            steps = self.times.steps(rows)
            (wanted, layer), own, name = (
                np.unique(steps, return_inverse=True),
                self.changing,
                self.spatial[1],
            )
            rho = draws[own.correlation][:, None] if own.kind == "ar1" else None
            values = {**draws, own.space.names[0]: draws[self.effects[1].sd]}
            found = time_series.at_steps(
                draws[name].reshape(len(layers[0]), len(own.steps), -1),
                own.steps,
                wanted,
                time_series.transition(own.kind, rho),
                lambda step: own.space.prior_draws(values, stream(name, step)),
            )
            layers, node = (
                [layers[0] + each for each in found],
                node + layer[:, None] * own.space.size,
            )
        by_node = np.ascontiguousarray(
            np.vstack([np.zeros((0, draw_count(draws))), *(each.T for each in layers)])
        )
        matrix = graphs.loadings(node, weights, len(by_node))
        return (
            lambda units: (matrix[units] @ by_node).T,
            lambda keep, _: (matrix @ by_node[:, keep]).T,
        )

    def checks(self, draws: Draws) -> list[Check]:
        """The lattice's correlations against the stated ones, between pairs of fitted places."""
        k = np.argsort(draws[self.length.name])[len(draws[self.length.name]) // 2]
        values, rng = {name: own[k] for name, own in draws.items()}, np.random.default_rng(0)
        length, (xx, xy, yy) = values[self.length.name], self.lattice.ellipse(values)
        first = self._fitted[:, rng.integers(self._fitted.shape[1], size=(40, 50))].reshape(2, -1)

        def errors(second: Array) -> Array:
            dx, dy = second - first
            apart = np.sqrt(yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / length
            return np.asarray(
                self.lattice.covariances(values, first, second) - profile(SHAPES[self.kind], apart)
            )

        longest = min(2 * length, np.ptp(self._box, axis=0).max() / 2)  # `far` has the other lags
        turn, apart = rng.uniform(0, 2 * np.pi, 2000), np.repeat(np.linspace(0, longest, 40), 50)
        near = errors(first + apart * np.array([np.cos(turn), np.sin(turn)])).reshape(40, 50)
        coarse, layout = np.abs(near.mean(axis=1)).max(), self.layout
        far = np.quantile(np.abs(errors(rng.permutation(first, axis=1))), 0.99)
        message = (
            f"The lattice has a spacing of {layout.spacing:g} {self.space.unit}, and the range is "
            f"{REACH[self.kind] * length:.3g}. Its correlations are within "
            f"{max(coarse, far):.2f} of the {self.kind} ones."
        )
        advice = (
            f"It is too coarse for that range. Fit again with spacing={layout.spacing / 2:.3g}."
        )
        if self.reach(values) > 4 * layout.spacing and self.reach(values) > layout.margin:
            advice = (
                "The range is long beside the map. Put the trend in the formula, or tighten the "
                "prior of lengthscale."
            )
        return [
            Check.of(
                self.names.shared("lattice"), max(coarse, far) < MOST_ERROR, "warn", message, advice
            )
        ]
