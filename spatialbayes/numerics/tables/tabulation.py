"""A polynomial that stands in for a costly likelihood wherever the posterior has mass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from spatialbayes.numerics import Array
from spatialbayes.numerics.tables import find_mode
from spatialbayes.numerics.tables.polynomials import Polynomial

TOLERANCE = 0.04  # in log density
NORMAL_REACH = 5.5  # in sds, where a normal has fallen past the drop at a face
_FACE_DROP, _WIDEN_ABOVE = 14.0, 10.0  # of the log posterior below its mode
_LONG, _FARTHEST = 10.0, 25.0  # on the unbounded scale
_TEMPERATURE = 2.5  # test points come from the posterior to the power of one over this


class Likelihood(Protocol):
    def exact(self, point: Array) -> Array:
        """What is to be tabulated."""

    def log_posterior(self, points: Array, outputs: Array) -> Any:
        """The log posterior, from the first two outputs."""

    def error(self, outputs: Array, exact: Array) -> float:
        """What wrong outputs do to the log density."""


@dataclass(frozen=True)
class Box:
    """``point = centre + root @ u``, with ``u`` in posterior sds between ``low`` and ``high``.

    In a long tail the likelihood levels off and only the prior falls, as when a nugget vanishes.
    Past that side's knee (NaN if none), the table's coordinate levels off too.
    """

    centre: Array
    root: Array
    low: Array
    high: Array
    knees: Array

    @cached_property
    def warp(self) -> Array:
        """The rows that `to_cube` takes."""
        sd, ends = np.diag(self.root), np.array([self.low, self.high])
        knees = np.where(np.isnan(self.knees), ends * sd + 30 * np.sign(ends), self.knees * sd)
        low, high = (to_cube(end, [sd, *knees, 1.0, 0.0]) for end in (self.low, self.high))
        return np.array([sd, *knees, 2 / (high - low), (low + high) / (low - high)])

    def to_cube(self, u: Array) -> Array:
        return np.asarray(to_cube(u, self.warp))

    def from_cube(self, cube: Array) -> Array:
        sd, below, above, factor, offset = self.warp
        level = 2 * np.sinh((cube - offset) / factor)
        gaps = np.maximum([level - below, above - level], 1e-14)
        first, second = np.log(-np.expm1(-gaps))
        return np.asarray((level + first - second) / sd)

    def point(self, u: Array) -> Array:
        return np.asarray(self.centre + u @ self.root.T)


def to_cube(u: Any, warp: Any, xp: Any = np) -> Any:
    sd, below, above, factor, offset = warp
    level = below + xp.logaddexp(0.0, sd * u - below) - xp.logaddexp(0.0, sd * u - above)
    return factor * xp.arcsinh(level / 2) + offset


@dataclass(frozen=True)
class Tabulation:
    box: Box
    polynomial: Polynomial
    accurate: bool


def tabulate(target: Likelihood, starts: list[Array], most_terms: int) -> Tabulation:
    """Add terms until the table matches exact values at points that its own posterior picks."""

    def log_posterior(point: Array) -> float:
        return float(target.log_posterior(point, target.exact(point)))

    centre, root = find_mode.maximise(log_posterior, starts, 0.05)
    at_mode, rng = target.exact(centre), np.random.default_rng(0)
    top = float(target.log_posterior(centre, at_mode))

    def reach(direction: Array) -> float:
        u, most = NORMAL_REACH, _FARTHEST / np.abs(direction).max()
        while u < most and top - log_posterior(centre + u * direction) < _FACE_DROP:
            u *= 1.35
        return min(u, most)

    def knee(direction: Array, sd: float, end: float) -> float:
        if abs(end) * sd > _LONG:
            level = target.exact(centre + end * direction)
            for u in np.sign(end) / sd * np.arange(1.0, _LONG):
                if target.error(target.exact(centre + u * direction), level) < 0.3:
                    return float(u)
        return np.nan

    ends = np.array([[sign * reach(sign * column) for column in root.T] for sign in (-1, 1)])
    knees = [list(map(knee, root.T, np.diag(root), side)) for side in ends]
    box = Box(centre, root, ends[0], ends[1], np.array(knees))
    tests: list[tuple[Array, Array, float]] = []  # u, exact outputs, drop
    table = _polynomial(target, box, at_mode)
    while True:
        table.grow(min(most_terms, max(12 * len(centre), int(1.35 * len(table)))))
        visited, log_densities = _sample_tempered(target, box, table, rng)
        at_face = np.flatnonzero(
            np.maximum(visited / box.low, visited / box.high).max(axis=1) > 0.9
        )
        picked = list(rng.choice(len(visited), 4 if tests else 12))
        picked += [at_face[np.argmax(log_densities[at_face])]] if at_face.size else []
        for u in visited[picked]:
            outputs = target.exact(box.point(u))
            tests.append((u, outputs, top - float(target.log_posterior(box.point(u), outputs))))
        if (wider := _widened(box, tests[-1][0], tests[-1][2])) is not None:
            box, table = wider, _polynomial(target, wider, at_mode)
            continue
        found = table(box.to_cube(np.array([u for u, _, _ in tests])))
        # An error matters less where the posterior is thin.
        worst = max(
            target.error(outputs, exact) * np.exp(min(0.0, len(centre) - drop) / 2)
            for outputs, (_, exact, drop) in zip(found, tests, strict=True)
        )
        if worst < TOLERANCE or len(table) >= most_terms:
            return Tabulation(box, table, worst < 2 * TOLERANCE)


def _polynomial(target: Likelihood, box: Box, at_mode: Array) -> Polynomial:
    def size(coefficient: Array) -> float:
        return 1e3 * target.error(at_mode + 1e-3 * coefficient, at_mode)

    return Polynomial(lambda at: target.exact(box.point(box.from_cube(at))), len(box.low), size)


def _widened(box: Box, u: Array, drop: float) -> Box | None:
    """The box with any face moved out that this point shows to be too near."""
    room = np.abs(u) * np.abs(box.root).max(axis=0) < 0.8 * _FARTHEST
    low, high = (np.where(room & (u / end > 0.9), 1.5, 1.0) for end in (box.low, box.high))
    if drop > _WIDEN_ABOVE or max(*low, *high) == 1.0:
        return None
    return replace(box, low=box.low * low, high=box.high * high)


def _sample_tempered(
    target: Likelihood, box: Box, table: Polynomial, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of a tempered posterior by differential evolution Metropolis, and log densities."""

    def log_posterior(u: Array) -> Array:
        inside = np.clip(u, box.low, box.high)
        values = target.log_posterior(box.point(inside), table(box.to_cube(inside), slice(2)))
        return np.where(np.all(u == inside, axis=1), values, -np.inf)

    walkers, dimension = 100, len(box.centre)
    u = np.clip(rng.normal(0, _TEMPERATURE**0.5, (walkers, dimension)), box.low, box.high)
    now, visited, log_densities = log_posterior(u), [], []
    for _ in range(12 * dimension):
        ahead = u + rng.uniform(0, 3 / dimension**0.5, (walkers, 1)) * (
            rng.permutation(u) - rng.permutation(u)
        )
        then = log_posterior(ahead)
        moves = then - now > -_TEMPERATURE * rng.exponential(size=walkers)
        u, now = np.where(moves[:, None], ahead, u), np.where(moves, then, now)
        visited.append(u)
        log_densities.append(now)
    return np.vstack(visited), np.concatenate(log_densities)
