"""Forest fraction as min(1, g + h): evaluating it, and fitting it without starting values."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatialbayes.backend import ops
from spatialbayes.backend.ops import Tensor
from spatialbayes.backend.shared_data import shared
from spatialbayes.models.base import Start
from spatialbayes.models.car.car_errors import Noise, Profile
from spatialbayes.models.deforestation import least_squares
from spatialbayes.models.deforestation.response_curves import ResponseCurve
from spatialbayes.numerics import Array, kernel
from spatialbayes.numerics.gmrf.precision import Values
from spatialbayes.parameters.priors import Rescaled

_SEARCH_CELLS = 5000  # the coarse search needs no more


@kernel
def capped_sum(g: Array, h: Array, of_g: Array, of_h: Array) -> Array:
    """``minimum(g[of_g] + h[of_h], 1)``, in one pass over the cells."""
    found = np.empty(len(of_g))
    for i in range(len(found)):
        total = g[of_g[i]] + h[of_h[i]]
        found[i] = 1.0 if total > 1.0 else total  # keeps a NaN
    return found


@kernel
def capped_sum_transposed(
    by: Array, found: Array, g: Array, h: Array, of_g: Array, of_h: Array
) -> tuple[Array, Array]:
    by_g, by_h = np.zeros(len(g)), np.zeros(len(h))
    for i in range(len(by)):
        own = by[i] * (found[i] < 1.0)
        by_g[of_g[i]] += own
        by_h[of_h[i]] += own
    return by_g, by_h


_backward = ops.Kernel(capped_sum_transposed, (1, 1))
_capped_sum = ops.Kernel(capped_sum, (1,), lambda x, out, by: _backward(by[0], out[0], *x))


class ForestTrend:
    def __init__(
        self, terms: tuple[ResponseCurve, ResponseCurve], inputs: tuple[Array, Array], noise: Noise
    ) -> None:
        self.terms, self.noise = terms, noise
        self.free = [free for term in terms for free in term.free]
        self.parameters = [free.parameter for free in self.free]
        self._sizes = [int(np.prod(parameter.shape)) for parameter in self.parameters]
        self._logged = np.repeat([free.logged for free in self.free], self._sizes)
        self._inputs = inputs
        # Counts and heights repeat, so each term is evaluated once per distinct value.
        self._distinct = []
        for term, x in zip(terms, inputs, strict=True):
            features = term.features(x)
            _, first, index = np.unique(features, axis=1, return_index=True, return_inverse=True)
            self._distinct.append(([feature[first] for feature in features], index))

    def at(self, values: Values, people: Array, relief: Array) -> Array:
        g, h = (
            term(values, term.features(x))
            for term, x in zip(self.terms, (people, relief), strict=True)
        )
        return np.minimum(g + h, 1.0)

    def add(self) -> Tensor:
        """Add the parameters to the model in context, and return the trend at the observations."""
        values: dict[str, Tensor] = {}
        for parameter in reversed(self.parameters):  # alpha's prior depends on beta
            values[parameter.name] = parameter.add(values)
        g, h = (
            term(values, [shared(feature) for feature in features], pt)
            for term, (features, _) in zip(self.terms, self._distinct, strict=True)
        )
        return _capped_sum(g, h, *(shared(index.astype(np.uint32)) for _, index in self._distinct))

    def _flat(self, values: Any) -> Array:
        """The optimiser's point, from one number per parameter."""
        flat = np.repeat(np.asarray(values, dtype=float), self._sizes)
        return np.log(flat, out=flat, where=self._logged)

    def _unpack(self, point: Array) -> dict[str, Any]:
        flat = np.exp(point, out=point.copy(), where=self._logged)
        parts = np.split(flat, np.cumsum(self._sizes)[:-1])
        return {
            p.name: part.reshape(p.shape) for p, part in zip(self.parameters, parts, strict=True)
        }

    def values(self, point: Array) -> dict[str, Any]:
        return self.terms[0].natural(self._unpack(point))

    def _sum(self, point: Array, cells: Any) -> Array:
        values = self.values(point)
        g, h = (
            term(values, features)[index[cells]]
            for term, (features, index) in zip(self.terms, self._distinct, strict=True)
        )
        return np.asarray(g + h)

    def _jacobian(self, point: Array, cells: Any) -> Array:
        middle = self._sum(point, cells)
        columns = [
            (self._sum(point + step, cells) - middle) / 1e-7 for step in 1e-7 * np.eye(len(point))
        ]
        return np.asarray(np.transpose(columns) * (middle < 1.0)[:, None])

    def _solve(
        self,
        start: Array,
        weigh: Callable[[Array], Array],
        pull: tuple[Array, Array],
        cells: Any = slice(None),
        steps: int = 200,
    ) -> tuple[Array, float]:
        """Least squares plus the squares of ``(point - centre) * strength``, given as ``pull``."""
        y, (centre, strength), count = self.noise.y[cells], pull, len(start)
        low, high = map(self._flat, zip(*(free.limits for free in self.free), strict=True))
        return least_squares.minimise(
            lambda at: np.r_[strength * (centre - at), y - np.minimum(self._sum(at, cells), 1.0)],
            lambda at: np.r_[np.diag(strength), self._jacobian(at, cells)],
            lambda columns: np.r_[columns[:count], weigh(columns[count:])],
            start,
            (low, high),
            steps,
        )

    def _fit(self, centre: Array, strength: Array) -> tuple[Array, Profile]:
        """A grid of starts under independence; from the best, the trend and errors in turn."""
        y, noise = self.noise.y, self.noise
        few = np.random.default_rng(0).permutation(len(y))[:_SEARCH_CELLS]
        pull = centre, strength * y.std() * np.sqrt(len(few) / len(y))
        starts = [self._flat(start) for start in product(*(u.starts for u in self.free))]
        tried = [self._solve(start, lambda x: x, pull, few, 25) for start in starts]
        points: list[Array] = []
        for point, _ in sorted(tried, key=lambda result: result[1]):
            if len(points) < 3 and all(np.abs(point - other).max() > 0.1 for other in points):
                points.append(point)

        def profile_at(point: Array) -> Profile:
            errors = y - np.minimum(self._sum(point, slice(None)), 1.0)
            return noise.profile(
                lambda phi: (errors @ noise.weigh(errors[:, None], phi)[:, 0], 0.0), len(y)
            )

        def refine(point: Array) -> tuple[float, Array, Profile]:
            best, profile = -np.inf, profile_at(point)
            for _ in range(50):
                phi, sd = profile.values["dependence"], profile.values["noise_sd"]
                weigh = partial(noise.weigh, phi=phi)
                point = self._solve(point, weigh, (centre, strength * sd))[0]
                profile, previous = profile_at(point), best
                best = profile.loglik - 0.5 * np.sum((strength * (point - centre)) ** 2)
                if best - previous < 1e-6:
                    break
            return best, point, profile

        return max(map(refine, points), key=lambda result: result[0])[1:]

    def maximise(self) -> tuple[dict[str, Any], Profile]:
        none = np.zeros(sum(self._sizes))
        point, profile = self._fit(none, none)
        return self.values(point), profile

    def starts(self) -> dict[str, Start]:
        """Around the posterior mode, which unlike the likelihood's stays off the boundaries."""
        rng = np.random.default_rng(0)
        quartiles = np.array(
            [np.quantile(p.sampled_prior(rng, 1000), [0.25, 0.5, 0.75]) for p in self.parameters]
        )
        low, centre, high = map(self._flat, quartiles.T)
        # A prior on alpha itself is not on the optimiser's scale, so it only gets a weak say.
        if self.parameters[0].sampled == "base_trend":
            low[0], centre[0], high[0] = -3.0, -1.0, 1.0
        strength = 1.35 / (high - low)
        point, profile = self._fit(centre, strength)
        slopes, (phi, sd) = self._jacobian(point, slice(None)), profile.values.values()
        precision = slopes.T @ self.noise.weigh(slopes, phi) / sd**2 + np.diag(strength**2)
        convert = self._unpack if isinstance(self.parameters[0], Rescaled) else self.values
        here, aside = convert(point), convert(point + np.sqrt(np.diag(np.linalg.inv(precision))))
        starts = self.noise.starts(profile)
        for p in self.parameters:
            value = p.nearest(here[p.name])
            reach = 2 * np.abs(p.unbounded(p.nearest(aside[p.name])) - p.unbounded(value))
            starts[p.name] = Start(value, np.clip(reach, 1e-3, 0.5))
        return starts

    def step_estimates(self, which: int, edges: Array, values: Values) -> Array:
        """One term as a free level per interval, with the other held at ``values``."""
        other = self.terms[1 - which]
        rest = other(values, other.features(self._inputs[1 - which]))
        design = np.eye(len(edges) + 1)[np.searchsorted(edges, self._inputs[which], side="right")]
        free = np.full(design.shape[1], np.inf)
        return least_squares.minimise(
            lambda levels: self.noise.y - np.minimum(rest + design @ levels, 1.0),
            lambda levels: design * (rest + design @ levels < 1.0)[:, None],
            partial(self.noise.weigh, phi=float(values.get("dependence", 0.0))),
            (self.noise.y - rest) @ design / design.sum(axis=0),
            (-free, free),
        )[0]
