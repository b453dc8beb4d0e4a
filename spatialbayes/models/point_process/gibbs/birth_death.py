"""Simulating a Gibbs point process by Metropolis-Hastings births, deaths and moves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialbayes.models.point_process.gibbs import sufficient_statistics
from spatialbayes.models.point_process.gibbs.sufficient_statistics import Points, Rule
from spatialbayes.numerics import Array, kernel

_ROUND, _LEAST, _MOST = 40, 80, 4000  # steps for each point
_LIFETIMES = 10  # burn-in lasts this many times the age that 95% of points are under
_BATCH = 500_000


class Proposals(NamedTuple):
    """``weight`` is the log of the trend over the density that they were drawn from."""

    xy: Array
    marks: Array
    weight: Array


class Run(NamedTuple):
    xy: Array
    marks: Array
    settled: bool


@kernel(inline="always")
def _put(
    rule: Rule, points: Points, life: Array, at: int, new: tuple[float, float, int, float, float]
) -> None:
    points.xy[at, 0], points.xy[at, 1], points.marks[at], life[at, 0], life[at, 1] = new
    sufficient_statistics.insert(rule, points, at)


@kernel
def _steps(
    rule: Rule,
    points: Points,
    life: Array,
    fixed: int,
    count: int,
    strength: Array,
    offers: Proposals,
    uniform: Array,
    clock: float,
) -> tuple[int, int]:
    """``life`` holds each point's weight and time of birth. Returns the count and steps made."""
    xy, marks, own = points.xy, points.marks, np.empty(len(strength))
    for step in range(len(uniform)):
        if count == len(xy):
            return count, step
        action, free = int(3 * uniform[step, 0]), count - fixed  # birth, death or move
        if action and not free:
            continue
        old = fixed + int(free * uniform[step, 1]) if action else -1
        x, y, mark = offers.xy[step, 0], offers.xy[step, 1], offers.marks[step]
        gain = -np.log(free + 1.0) if action == 0 else np.log(free) if action == 1 else 0.0
        if action != 1:
            if offers.weight[step] == -np.inf:
                continue
            if not sufficient_statistics.statistic(rule, points, x, y, mark, old, own):
                continue
            gain += offers.weight[step]
            for c in range(len(own)):
                gain += strength[c] * own[c]
        if action:
            sufficient_statistics.statistic(
                rule, points, xy[old, 0], xy[old, 1], marks[old], old, own
            )
            gain -= life[old, 0]
            for c in range(len(own)):
                gain -= strength[c] * own[c]
        if gain < 0 and uniform[step, 2] >= np.exp(gain):
            continue
        new, at = (x, y, mark, offers.weight[step], clock + step), old
        if action:
            sufficient_statistics.remove(rule, points, old)
        else:
            at, count = count, count + 1
        if action == 1:  # the last point fills the gap
            count -= 1
            if old == count:
                continue
            sufficient_statistics.remove(rule, points, count)
            new = xy[count, 0], xy[count, 1], marks[count], life[count, 0], life[count, 1]
        _put(rule, points, life, at, new)
    return count, len(uniform)


def simulate(
    rule: Rule,
    strength: Array,
    propose: Callable[[int], Proposals],
    given: tuple[Array, Array],
    bounds: Array,
    rng: np.random.Generator,
    most: int,
) -> Run | None:
    """From the empty pattern, beside ``given`` points that stay. None if it outgrows ``most``."""
    (xy, marks), fixed, clock = given, len(given[0]), 0
    life, end, settled = np.zeros((fixed, 2)), np.inf, False
    while clock < end:
        count, room = len(xy), len(xy) + 200
        points = sufficient_statistics.cell_list(rule, xy, marks, bounds, room)
        life = np.r_[life, np.zeros((room, 2))]
        size = int(min(_ROUND * max(count - fixed, 100), _BATCH, end - clock))
        count, made = _steps(
            rule, points, life, fixed, count, strength, propose(size), rng.random((size, 3)), clock
        )
        xy, marks, life, clock = points.xy[:count], points.marks[:count], life[:count], clock + made
        if count > most:
            return None
        scale = max(count - fixed, 100)
        age = np.quantile(clock - life[fixed:, 1], 0.95) if count > fixed else 0.0
        if end == np.inf:
            settled = bool(clock >= max(_LEAST * scale, _LIFETIMES * age))
            # That rule favours moments with few points, so a stretch of fixed length follows.
            end = clock + clock // 2 if settled or clock > _MOST * scale else end
    return Run(xy, marks, settled)


def poisson(propose: Callable[[int], Proposals], rng: np.random.Generator, most: int) -> Run | None:
    """Exactly, by thinning the proposals."""
    weights = np.exp(np.minimum(propose(20_000).weight, 200.0))
    bound = 1.5 * weights.max()
    while weights.mean() <= most and bound <= 20 * most:
        offers = propose(rng.poisson(bound))
        if (top := np.exp(offers.weight.max(initial=-np.inf))) <= bound:
            keep = rng.random(len(offers.xy)) * bound < np.exp(offers.weight)
            return Run(offers.xy[keep], offers.marks[keep], True)
        bound = 1.5 * top
    return None
